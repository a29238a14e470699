"""Holds the commands: each public function here is one. They import their work late, so `--help` is quick."""
