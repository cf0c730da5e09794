"""One household's problem at given prices. Nothing here knows of a population or a market.

Start with `backward.py`: the endogenous grid method's step, and its fixed point. `labor_supply.py` chooses
hours within a period. `best_response.py` turns the fixed point into a policy and a Q-function that can be
read at any observation.
"""
