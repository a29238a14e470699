"""Drug supply for a stated risk of running out. docs/supply.md has the derivation."""
