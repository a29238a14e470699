"""Computes what a trial's plan promises, before its first subject."""
