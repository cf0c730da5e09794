"""Learners for household economies: Concave Fitted Q-Iteration, and the equilibrium loop around it."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ham_agents import heads
    from ham_agents.benchmark.leaderboard import leaderboard
    from ham_agents.benchmark.scoring import run_benchmark
    from ham_agents.cfqi.learner import CFQI, CFQIConfig
    from ham_agents.equilibrium.concave_ham import ConcaveHAM, ConcaveHAMConfig
    from ham_agents.model_based.learner import ModelBasedConfig
    from ham_agents.ope.scoring import run_ope
    from ham_agents.panel.solve import solve_panel
    from ham_agents.policy_file import load

__all__ = [
    "CFQI",
    "CFQIConfig",
    "ConcaveHAM",
    "ConcaveHAMConfig",
    "ModelBasedConfig",
    "heads",
    "leaderboard",
    "load",
    "run_benchmark",
    "run_ope",
    "solve_panel",
]

# Imported on first use, so that `ham --help` does not wait for Numba.
_HOMES = {
    "CFQI": "cfqi.learner",
    "CFQIConfig": "cfqi.learner",
    "ConcaveHAM": "equilibrium.concave_ham",
    "ConcaveHAMConfig": "equilibrium.concave_ham",
    "ModelBasedConfig": "model_based.learner",
    "leaderboard": "benchmark.leaderboard",
    "load": "policy_file",
    "run_benchmark": "benchmark.scoring",
    "run_ope": "ope.scoring",
    "solve_panel": "panel.solve",
}


def __getattr__(name: str) -> Any:
    if name == "heads":
        return importlib.import_module("ham_agents.heads")
    if name not in _HOMES:
        raise AttributeError(f"module 'ham_agents' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ham_agents.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
