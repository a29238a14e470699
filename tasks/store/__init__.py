"""A study's DuckDB file, and the status file that spares `status` and quiet nights from opening it."""
