"""Keeps a study's DuckDB file, and the status file that spares `status` and idle nights from opening it."""
