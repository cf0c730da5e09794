import importlib
from pathlib import Path

import gymnasium as gym
import pytest

from ham_env.economy.catalog import CATALOG


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    """The examples' economies, and whatever a test registers, last only as long as the test."""
    known = set(CATALOG)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    for name in ("own_economy", "own_tax_and_leisure"):
        importlib.reload(importlib.import_module(name))
    yield
    for name in set(CATALOG) - known:
        del CATALOG[name], gym.registry[name]
