"""A trial before its first subject."""
