"""From draws of the sites' rates to simulated futures. Start reading at `enrollment`."""
