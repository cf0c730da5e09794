"""Aggregate shocks, as in Krusell and Smith (1998): bad and good times, and a law of motion of capital.

The market condition is `z = (intercept, slope, intercept, slope)` of `log K' = intercept + slope log K`, for
bad times and then for good. Prices follow from that state and from capital, which households observe.

`states.py` has what a household sees and can afford, and `economy.py` the parts and the economy.
"""
