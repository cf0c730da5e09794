"""Published papers, solved again.

Each paper has one file, which is also an example of the library's use: start with `floden_2001.py`.
`comparison.py` sets a paper's figures beside ours, and has the rule by which they differ.
"""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import Any, NamedTuple

from ham_agents.papers.comparison import Comparison, Reproduction, Statistic, compare
from ham_env import checks

__all__ = ["PAPERS", "Comparison", "Reproduction", "Statistic", "compare", "reproduce"]

QUICK_POINTS = 100


class Paper(NamedTuple):
    reference: str
    reproduces: str


PAPERS = {
    "aiyagari-1994": Paper(
        'Aiyagari (1994), "Uninsured idiosyncratic risk and aggregate saving"', "Table II"
    ),
    "aiyagari-mcgrattan-1998": Paper(
        'Aiyagari and McGrattan (1998), "The optimum quantity of debt"', "Figure 2"
    ),
    "conesa-krueger-1999": Paper(
        'Conesa and Krueger (1999), "Social security reform with heterogeneous agents"', "Tables V and VI"
    ),
    "floden-2001": Paper(
        'Flodén (2001), "The effectiveness of government debt and transfers as insurance"',
        "The benchmark and three optimal policies",
    ),
    "huggett-1993": Paper(
        'Huggett (1993), "The risk-free rate in heterogeneous-agent incomplete-insurance economies"',
        "Tables 1 and 2",
    ),
    "huggett-1996": Paper(
        'Huggett (1996), "Wealth distribution in life-cycle economies"', "The economy without borrowing"
    ),
    "pijoan-mas-2006": Paper(
        'Pijoan-Mas (2006), "Precautionary savings or working longer hours?"', "The benchmark"
    ),
    "xu-2023": Paper(
        'Xu et al. (2023), "Finding regularized competitive equilibria of heterogeneous agent '
        'macroeconomic models with reinforcement learning"',
        "Figure 1",
    ),
}


def reproduce(name: str, *, quick: bool = False, **options: Any) -> Reproduction:
    """Solve a paper's model, and return its published figures beside ours.

    Args:
        name: A key of `PAPERS`.
        quick: Use a coarse grid of assets or, for "xu-2023", few trials and small samples.
        options: `grid_points`, as in `solve_equilibrium`. "xu-2023" takes `out`, `trials`, `jobs` and
            `cluster` instead, as on the command line.

    Example::

        result = reproduce("floden-2001")
        result.differences, result.to_frame()
    """
    paper = PAPERS[checks.choice("paper", name, PAPERS)]
    module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    if quick:
        options = ({"quick": True} if name == "xu-2023" else {"grid_points": QUICK_POINTS}) | options
    result: Reproduction = module.reproduce(**options)
    notes = list(result.notes)
    if points := options.get("grid_points"):
        notes.append(f"Ours are on a grid of {points} points, whose own error adds to the differences.")
    return replace(result, name=name, reference=paper.reference, notes=notes)
