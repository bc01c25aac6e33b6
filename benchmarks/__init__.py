"""Timings and slow fault checks: `python -m benchmarks --help`."""
