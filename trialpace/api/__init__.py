"""The functions behind the names in `trialpace.__all__`."""
