"""A trial before its first patient: its plan, what that promises, and what a running study takes from it."""
