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
# From the most prior knowledge to the least.
GROUPS = MODEL_BASED, FACTORED, CONCAVE, TUNED, UNTUNED, REFERENCE = (
    "Model-based estimate",
    "Concave fitted Q-iteration, factored backup",
    "Concave fitted Q-iteration, the paper's backup",
    "Model-free baselines, tuned by tier",
    "Model-free baselines, one setting",
    "Reference that used the simulator",
)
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
    if algorithm == "constant":
        return REFERENCE
    if algorithm == "cfqi-spending":
        return MODEL_BASED
    if algorithm.startswith("cfqi"):
        return CONCAVE if algorithm.endswith("-sampled") else FACTORED
    return UNTUNED if algorithm.endswith("-shared") else TUNED
