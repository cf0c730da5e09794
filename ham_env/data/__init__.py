"""Offline data. Start with `transitions.py`, which has the dataset itself.

collection.py       `collect`, which logs transitions from an environment
behaviors.py        the behaviour policies of the tiers, and their densities
standard.py         the standard datasets' recipes, and `load_dataset`
frozen_policies.py  the target policies of off-policy evaluation
validation.py       the checks of a log's rows
shock_review.py     the tests of its shocks. `repeats.py` finds the rows that repeat one draw of a shock
exports.py          to and from d3rlpy's episodes. `minari_io.py` reads and writes Minari's datasets
text.py             decoding users' text and TOML files
"""
