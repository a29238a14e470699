"""Holds the rules of the night, as plain functions. flows/night.py calls them in order.

A run does not react to events. It compares the inbox, the settings and the store, and does what is missing,
so it can be repeated, killed, or run beside another.
"""
