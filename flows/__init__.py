"""Holds the Prefect flows, schedules and triggers."""
