"""The parts of an economy: preferences, a budget set, shocks, a government, a market and a life cycle."""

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
