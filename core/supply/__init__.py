"""Computes the drug supply for a stated risk of running out. docs/methods/supply.md has the derivation."""
