"""Measurements beside their baselines. Run each as `python -m benchmarks.NAME`."""
