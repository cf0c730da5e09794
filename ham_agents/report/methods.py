"""What each way of finding an equilibrium is called. `settings` are those that `result.json` records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def method_name(settings: Mapping[str, Any]) -> str:
    """The `method` of `result.json`."""
    if "reward" not in settings:
        return "exact"
    return "model-based" if settings["reward"] == "spending" else "cfqi"


def method_heading(settings: Mapping[str, Any]) -> str:
    """The first line of a result."""
    name = method_name(settings)
    if name == "exact":
        return "Exact solution of the true model"
    if name == "model-based":
        estimated = "income process is" if "panel" in settings else "utility and the shocks are"
        source = "panel" if "panel" in settings else "data"
        return f"Model-based estimate: the {estimated} estimated from the {source}, and that model is solved"
    variant = "as the paper writes it" if settings["paper"] else "with the factored backup"
    return f"ConcaveHAM {variant}: Concave Fitted Q-Iteration (CFQI), with the {settings['head']} head"
