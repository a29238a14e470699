"""Forecasts and sizes a trial before its first subject, and hands its plan on to the running study."""
