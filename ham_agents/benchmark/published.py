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
YOURS = "Your runs"
# From the most told to the least. Each is told what those below it are, but for the tier.
GROUPS = SPENDING, FACTORED, CONCAVE, TUNED, UNTUNED, YARDSTICK = (
    "Told that rewards depend on spending",
    "Told that shocks ignore the action",
    "Told concavity and the budget set",
    "Told the discount, and tuned by tier",
    "Told the discount, with one setting",
    "Reads the exact score",
)
_NUMBERS = {"seed": int, "draw": int, "steps": int, "consumption_loss": float, "cpu_seconds": float}


def published_runs() -> list[Row]:
    with RESULTS.open(newline="") as file:
        return [
            {name: _NUMBERS.get(name, str)(cell) for name, cell in row.items() if cell}
            for row in csv.DictReader(file)
        ]


def group(algorithm: str) -> str:
    """What a published algorithm is told."""
    if algorithm == "constant":
        return YARDSTICK
    if algorithm == "cfqi-spending":
        return SPENDING
    if algorithm.startswith("cfqi"):
        return CONCAVE if algorithm.endswith("-sampled") else FACTORED
    return UNTUNED if algorithm.endswith("-shared") else TUNED
