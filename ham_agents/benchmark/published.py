"""The leaderboard's runs, which ship with the library, and how they are laid out."""

from __future__ import annotations

import csv
from pathlib import Path

from ham_agents.benchmark.jobs import Row
from ham_agents.benchmark.suites import OTHER_FAMILIES
from ham_env.data.behaviors import TIERS

RESULTS = Path(__file__).with_name("published.csv")  # written by benchmarks/leaderboard.py
STEPS = 4000
# Each table's name, its title, and its columns' datasets.
BOARDS = {
    "aiyagari": ("The tiers of aiyagari, at 10k", {tier: f"aiyagari/{tier}-10k-v0" for tier in TIERS}),
    **{
        tier: (
            f"The {tier} tier of the other families, at 10k",
            {family: f"{family}/{tier}-10k-v0" for family in OTHER_FAMILIES},
        )
        for tier in ("uniform", "medium")
    },
    "1k": ("The tiers of aiyagari, at 1k", {tier: f"aiyagari/{tier}-1k-v0" for tier in TIERS}),
}
YOURS, YOURS_WITH_SIMULATOR = "Your runs", "Your runs that used the simulator (not offline)"
# Each kind of method, with what it is told in brackets. All are told the discount.
GROUPS = MODEL_BASED, FACTORED, CONCAVE, GENERAL_MODEL, TUNED, UNTUNED, RULE, REFERENCE = (
    "Model-based estimate (budget, utility of spending)",
    "Concave FQI (budget, concavity, exogenous shocks)",
    "Concave FQI, paper's backup (budget, concavity)",
    "General model-based (only the discount)",
    "Model-free, tuned (only the discount)",
    "Model-free, one setting (only the discount)",
    "Textbook rule (budget, and no rewards)",
    "Reference, not offline (the simulator)",
)
_OWN_GROUPS = {
    "cfqi-spending": MODEL_BASED,
    "neural-model": GENERAL_MODEL,
    "permanent-income": RULE,
    "constant": REFERENCE,
}
_MAIN_BASELINES = ("bc", "td3+bc", "iql", "cql")  # those that most offline RL papers report
_NUMBERS = {"seed": int, "draw": int, "steps": int, "consumption_loss": float, "cpu_seconds": float}


def published_runs() -> list[Row]:
    """A dict for each run in `published.csv`."""
    with RESULTS.open(newline="") as file:
        return [
            {name: _NUMBERS.get(name, str)(cell) for name, cell in row.items() if cell}
            for row in csv.DictReader(file)
        ]


def group(algorithm: str) -> str:
    """What kind of method a published algorithm is."""
    if algorithm in _OWN_GROUPS:
        return _OWN_GROUPS[algorithm]
    if algorithm.startswith("cfqi"):
        return CONCAVE if algorithm.endswith("-sampled") else FACTORED
    return UNTUNED if algorithm.endswith("-shared") else TUNED


def in_main_tables(algorithm: str) -> bool:
    """Whether a published algorithm is shown by default."""
    return group(algorithm) not in (TUNED, UNTUNED) or algorithm in _MAIN_BASELINES
