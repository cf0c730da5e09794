"""Income panels: from a survey file to a finite chain of labour levels."""

from ham_env.panel.dynamics.estimate import Dynamics, estimate_dynamics
from ham_env.panel.dynamics.groups import MAX_LEVELS, IncomeGroups, group_incomes
from ham_env.panel.reading.clean import DEFAULT_FLOOR, Panel, read_panel

__all__ = [
    "DEFAULT_FLOOR",
    "MAX_LEVELS",
    "Dynamics",
    "IncomeGroups",
    "Panel",
    "estimate_dynamics",
    "group_incomes",
    "read_panel",
]
