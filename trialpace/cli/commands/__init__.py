"""Holds a module for each command. Each defines `command`, and imports its work only when called."""
