"""Defines what users write in study.toml, portfolio.toml and a plan."""
