"""Runs and reports: the benchmark, and the reproduction of published results."""
