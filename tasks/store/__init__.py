"""Keeps a study's DuckDB file, which is all that trialpace knows of its past."""
