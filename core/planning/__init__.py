"""A trial before its first patient."""
