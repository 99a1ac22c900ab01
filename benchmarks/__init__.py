"""Timings beside other libraries. `python -m benchmarks` runs them all."""
