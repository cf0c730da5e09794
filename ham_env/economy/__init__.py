"""An economy: its parts, and the household's problem that they make. Start with `economy.py`.

The parts, which users choose, set and subclass::

    parts.py            what they share: parameters, and the calls and checks of hooks
    preferences.py      patience and utility
    budget.py           what households can save in, and the `Budget` formulas
    shocks.py           the process of labour
    government.py       taxes, outlays and debt. `taxes.py` has the schedules that are not flat
    market.py           the firm or the bond market, and the aggregates
    demography.py       the life cycle and pensions

What they make together::

    specification.py    the parts and a market condition, as plain arguments
    economy.py          `Economy`, which environments and solvers read
    task.py             `Task`, the part of it that a learner may know
    states.py, chain.py exogenous states, and how they move. `start.py` resets them
    actions.py          from a Box action to savings, hours and a reward
    utility.py          utility as the solvers read it. `tabulation.py` makes it from a user's formula
    ages.py, cycle/, observed_prices.py
                        states and budgets with an age, aggregate shocks, or prices in the observation
    policies.py         how any policy is called. `regularized.py` adds noise to a concave Q-function
    catalog/            the shipped ids, and `register`
"""

from ham_env.economy.budget import Bond, OneAsset, SeveralAssets
from ham_env.economy.demography import LifeCycle
from ham_env.economy.government import Government
from ham_env.economy.market import Bonds, CobbDouglas, Firm
from ham_env.economy.parts import POSITIVE, Number, parameter
from ham_env.economy.preferences import CRRA, LeisurePreferences, Preferences
from ham_env.economy.shocks import ContinuousAR1, DiscreteAR1, MarkovLabor

__all__ = [
    "CRRA",
    "POSITIVE",
    "Bond",
    "Bonds",
    "CobbDouglas",
    "ContinuousAR1",
    "DiscreteAR1",
    "Firm",
    "Government",
    "LeisurePreferences",
    "LifeCycle",
    "MarkovLabor",
    "Number",
    "OneAsset",
    "Preferences",
    "SeveralAssets",
    "parameter",
]
