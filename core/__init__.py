"""Numbers only: arrays and frozen values in and out."""
