"""A trial before its first subject: its plan, what that promises, and what a running study takes from it."""
