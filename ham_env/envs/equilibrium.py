"""Stored Gymnasium specs name `EquilibriumWrapper` here. It lives in `ham_env.population.wrapper`."""

from __future__ import annotations

from typing import Any

import ham_env


def __getattr__(name: str) -> Any:
    if name != "EquilibriumWrapper":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return ham_env.EquilibriumWrapper
