"""Finds a portfolio's folders, and reads the settings in them."""
