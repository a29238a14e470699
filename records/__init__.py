"""Defines the frozen values that pass between layers."""
