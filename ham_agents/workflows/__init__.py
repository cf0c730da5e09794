"""Whole jobs that join the learners to the exact solver: what `ham solve` and `ham exact` do."""
