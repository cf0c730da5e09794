"""Transitions, their collection, the standard datasets, files, exports and income panels."""
