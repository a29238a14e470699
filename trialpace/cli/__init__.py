"""Runs the command line, which calls only the API."""
