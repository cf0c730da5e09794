"""Income panels: from a survey file to a finite chain of labour levels.

    panel.py        `read_panel` and its result, `Panel`. Start here
    reading/        From a file to scaled incomes
    age_profile.py  The regressions that take out the effects of age and of controls
    data.py         The panel's arrays, which the readers hand to the estimators
    dynamics/       `estimate_dynamics`: from those arrays to a Markov chain

`ham_agents.panel` solves an economy with that chain.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ham_env.panel.panel import DEFAULT_FLOOR, Panel, read_panel

if TYPE_CHECKING:
    from ham_env.panel.dynamics.estimate import Dynamics, estimate_dynamics
    from ham_env.panel.dynamics.groups import MAX_LEVELS, IncomeGroups, group_incomes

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

# Imported on first use, so that reading a file does not load SciPy or Numba.
_HOMES = {
    "Dynamics": "estimate",
    "estimate_dynamics": "estimate",
    "MAX_LEVELS": "groups",
    "IncomeGroups": "groups",
    "group_incomes": "groups",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ham_env.panel' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ham_env.panel.dynamics.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
