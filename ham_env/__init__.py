"""Household economies as Gymnasium environments, with offline data and exact solutions."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ham_env.checks import ConvergenceError, ConvergenceWarning
from ham_env.economy.catalog import register
from ham_env.economy.policies import UniformPolicy
from ham_env.economy.shocks import rouwenhorst, tauchen

if TYPE_CHECKING:
    from ham_env.data.collection import collect
    from ham_env.data.frozen_policies import load_policies
    from ham_env.data.standard import list_datasets, load_dataset
    from ham_env.data.transitions import Transitions
    from ham_env.envs.equilibrium import EquilibriumWrapper, VectorEquilibriumWrapper
    from ham_env.market.exact import solve_equilibrium, solve_household
    from ham_env.market.optimum.optimize import optimize_policy
    from ham_env.market.paths.solve import solve_transition
    from ham_env.panel import read_panel
    from ham_env.scores.diagnose import diagnose, exact_evaluators
    from ham_env.scores.evaluation import evaluate
    from ham_env.scores.mean_field import exploitability
    from ham_env.scores.policy_values import solve_policy

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "EquilibriumWrapper",
    "Transitions",
    "UniformPolicy",
    "VectorEquilibriumWrapper",
    "collect",
    "diagnose",
    "evaluate",
    "exact_evaluators",
    "exploitability",
    "list_datasets",
    "load_dataset",
    "load_policies",
    "optimize_policy",
    "read_panel",
    "register",
    "rouwenhorst",
    "solve_equilibrium",
    "solve_household",
    "solve_policy",
    "solve_transition",
    "tauchen",
]

# Imported on first use, so that `import ham_env` does not wait for SciPy or Numba.
_HOMES = {
    "collect": "data.collection",
    "read_panel": "panel",
    "list_datasets": "data.standard",
    "load_dataset": "data.standard",
    "load_policies": "data.frozen_policies",
    "Transitions": "data.transitions",
    "EquilibriumWrapper": "envs.equilibrium",
    "VectorEquilibriumWrapper": "envs.equilibrium",
    "solve_equilibrium": "market.exact",
    "evaluate": "scores.evaluation",
    "exploitability": "scores.mean_field",
    "solve_household": "market.exact",
    "solve_policy": "scores.policy_values",
    "diagnose": "scores.diagnose",
    "exact_evaluators": "scores.diagnose",
    "solve_transition": "market.paths.solve",
    "optimize_policy": "market.optimum.optimize",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ham_env' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ham_env.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
