"""Replays a study at past dates, with no sight of what came after, and scores the forecasts."""
