"""Prefect flows, schedules and triggers."""
