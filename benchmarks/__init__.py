"""Measurements beside their baselines. Run all as `python -m benchmarks`, or one as `benchmarks.NAME`."""
