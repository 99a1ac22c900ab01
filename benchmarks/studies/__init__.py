"""Slow numerical studies. Each runs as `python -m benchmarks.studies.NAME` and prints its tables."""
