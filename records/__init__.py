"""The frozen values that pass between layers."""
