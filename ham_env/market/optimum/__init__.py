"""The best policy: a search over reforms, each of which is a transition path.

Start with `optimize.py`, which has `optimize_policy`, its result and its figures.

    search.py       the maximum of a costly function of one or two variables, with no economics in it
    candidates.py   the gain of each reform that is tried and, from data, its uncertainty
"""
