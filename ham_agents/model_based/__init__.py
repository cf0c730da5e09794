"""The model-based estimate: a household's model, estimated from logged transitions. Start with `learner.py`.

`spending.py` estimates the utility, `transition_matrix.py` the shocks, and `survival.py` mortality. The other
files hold the splines that the utility is fitted with, and how such a policy is stored.
"""
