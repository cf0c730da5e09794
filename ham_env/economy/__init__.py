"""The parts of an economy: preferences, a budget set, shocks, a government and a market."""

from ham_env.economy.budget_sets import OneAsset, SeveralAssets
from ham_env.economy.market import CobbDouglas, Firm
from ham_env.economy.parts import POSITIVE, Number, parameter
from ham_env.economy.preferences import CRRA, Preferences
from ham_env.economy.shocks import ContinuousAR1, DiscreteAR1, MarkovLabor

__all__ = [
    "CRRA",
    "POSITIVE",
    "CobbDouglas",
    "ContinuousAR1",
    "DiscreteAR1",
    "Firm",
    "MarkovLabor",
    "Number",
    "OneAsset",
    "Preferences",
    "SeveralAssets",
    "parameter",
]
