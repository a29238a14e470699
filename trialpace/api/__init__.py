"""Holds the functions behind the names in `trialpace.__all__`, and behind the commands."""
