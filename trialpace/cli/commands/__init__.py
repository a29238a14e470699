"""Holds a module for each command: its docstring is the help, and `command` imports and does the work."""
