"""A learned equilibrium beside the exact one, or the exact one alone, as an object, a table and files."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQI
from ham_agents.equilibrium.result import LearnedEquilibrium
from ham_agents.report.text import percent, to_csv, to_json
from ham_env import __version__, checks
from ham_env.catalog import full_id
from ham_env.checks import ConvergenceError
from ham_env.data.files import FORMAT_VERSION, refuse_to_overwrite, write_atomically
from ham_env.economy.economy import Economy
from ham_env.exact.equilibrium import solve_equilibrium
from ham_env.population.clearing import Equilibrium
from ham_env.population.statistics import EulerTest, savings_rule

_FIGURES = ("equilibrium", "lorenz", "market")
_FILES = ("result.json", "policy.h5", "policy.csv", "distribution.csv")
_ROWS = {
    "wage": ("Wage", "{:.5f}"),
    "rent": ("Rent", "{:.3%}"),
    "interest_rate": ("Interest rate", "{:.3%}"),
    "bond_price": ("Bond price", "{:.5f}"),
    "capital": ("Capital", "{:.4f}"),
    "labor": ("Labour", "{:.4f}"),
    "hours": ("Hours", "{:.4f}"),
    "output": ("Output", "{:.4f}"),
    "capital_to_output": ("Capital over output", "{:.4f}"),
    "transfer": ("Transfer", "{:.4f}"),
    "share_in_debt": ("In debt", "{:.2%}"),
    "saving_rate": ("Saving rate", "{:.2%}"),
    "wealth_gini": ("Wealth Gini", "{:.3f}"),
    "top_1_share": ("Top 1% share", "{:.2%}"),
    "top_10_share": ("Top 10% share", "{:.2%}"),
    "bottom_50_share": ("Bottom 50% share", "{:.2%}"),
    "share_at_borrowing_limit": ("At the borrowing limit", "{:.2%}"),
    "share_at_cap": ("At the asset cap", "{:.2%}"),
    "mean_mpc": ("Mean MPC", "{:.2%}"),
    "market_clearing_residual": ("Market-clearing residual", None),
    "euler_error_mean": ("Euler error, mean", None),
    "euler_error_max": ("Euler error, largest", None),
}


def heading(economy: Economy, regularizer: str) -> str:
    """Which economy was solved, so that no default decides the answer unseen."""
    noise = f" ({regularizer})" if economy.temperature else ""
    others = [
        f"{name}={_brief(value)}"
        for name, value in economy.arguments.items()
        if name not in ("z", "effective_hours", "temperature") and (value or name in economy.given)
    ]
    details = textwrap.fill(", ".join(each.replace(" ", "") for each in others), 100)
    return f"{economy.id} at temperature {economy.temperature:g}{noise}\n{details}"


def _brief(value: Any) -> str:
    if isinstance(value, list) and np.size(value) > 6:  # an estimated chain would fill the screen
        return f"[{'x'.join(map(str, np.shape(value)))}]"
    return f"{value:g}" if isinstance(value, int | float) else checks.shown(value)


def _shown(form: str | None) -> Callable[[float], str]:
    def show(value: float) -> str:
        if form is None or not np.isfinite(value):
            return percent(value, 2)
        return (
            f"{value:.5g}" if form.endswith(("4f}", "5f}")) and 0 < abs(value) < 0.05 else form.format(value)
        )

    return show


def reserve(
    out: Path | None, overwrite: bool, files: Sequence[str] = _FILES, figures: Sequence[str] = _FIGURES
) -> None:
    """Refuse before the work starts, not after, if its results could not be saved."""
    if out is not None:
        for name in (*files, *(f"{figure}.{kind}" for figure in figures for kind in ("png", "pdf"))):
            refuse_to_overwrite(out / name, overwrite)
        out.mkdir(parents=True, exist_ok=True)


Table = tuple[list[str], list[list[str]]]


@dataclass(frozen=True)
class Annex:
    """What a source of data adds to the report: keys of the JSON, tables, and figures by name."""

    keys: Mapping[str, Any] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    figures: Mapping[str, Callable[[], Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Comparison:
    """With a simulator, the `truth` is known to the report, and Euler errors are measured under it."""

    learned: LearnedEquilibrium | None
    exact: Equilibrium | None
    regularizer: str
    settings: dict[str, Any]
    truth: bool = False
    annex: Annex = field(default_factory=Annex)

    @classmethod
    def of(cls, learned: LearnedEquilibrium, settings: dict[str, Any], **more: Any) -> Comparison:
        """Beside the exact equilibrium of the economy that the user described, at the same parameters."""
        regularizer = learned.regularizer
        try:
            exact = solve_equilibrium(learned.economy, regularizer=regularizer)
        except (ConvergenceError, ValueError) as error:
            exact = None
            warnings.warn(f"there is no exact equilibrium to compare with: {error}", stacklevel=2)
        return cls(learned, exact, regularizer, settings, **more)

    @property
    def outcomes(self) -> dict[str, LearnedEquilibrium | Equilibrium]:
        return {name: each for name, each in (("Learned", self.learned), ("Exact", self.exact)) if each}

    @property
    def main(self) -> LearnedEquilibrium | Equilibrium:
        return next(iter(self.outcomes.values()))

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        figures = {
            name: each.prices | {"converged": each.converged, "z": each.z} | each.statistics
            for name, each in self.outcomes.items()
        }
        if self.truth and (learned := self.learned):
            test = EulerTest.of(learned.model.task, learned.distribution, learned.policy)
            figures["Learned"] |= test.summary(learned.economy)
        return figures

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The learner's, stretched to hold Euler errors that were measured under the truth."""
        shown, own = self.figures.get("Learned", {}), self.learned.intervals if self.learned else {}
        return {
            key: (min(low, shown.get(key, low)), max(high, shown.get(key, high)))
            for key, (low, high) in own.items()
        }

    def to_dict(self) -> dict[str, Any]:
        learned, (name, main) = self.learned, next(iter(self.outcomes.items()))
        result = dict(self.figures[name])
        if learned:
            rounds = [
                {"z": r.z, **({"capital": r.capital} if r.firm else {}), "supply": float(r.supply.sum())}
                for r in learned.rounds
            ]
            result |= {"standard_error": learned.standard_error, "standard_errors": learned.standard_errors}
            result |= {"intervals": self.intervals, "share_outside_data": learned.share_outside_data}
            result |= {"trouble": learned.trouble, "exact": self.figures.get("Exact"), "rounds": rounds}
        result |= {
            **self.annex.keys,
            "env": full_id(main.economy.id),
            "arguments": main.economy.arguments,
            "regularizer": self.regularizer,
        }
        return result | {"settings": self.settings, "version": __version__, "format_version": FORMAT_VERSION}

    def title(self) -> str:
        return heading(self.main.economy, self.regularizer)

    def tables(self) -> list[Table]:
        first, *rest = self.figures.values()
        economy, rows = self.main.economy, []
        idle = ["hours"] * (not economy.toil) + ["transfer"] * (not economy.government.taxes)
        for key, (title, form) in _ROWS.items():
            show = _shown(form)
            spread = [" to ".join(map(show, self.intervals.get(key, ())))] if self.learned else []
            if key in first and key not in idle:
                rows.append([title, show(first[key]), *spread, *(show(figures[key]) for figures in rest)])
        rents = np.array([figures["z"][1:] for figures in self.figures.values()]).T
        for index, each in enumerate(rents if len(rents) > 1 else (), 1):
            row = [f"  of asset {index}", *(f"{rent:.3%}" for rent in each)]
            rows.insert(1 + index, [*row[:2], *[""] * bool(self.learned), *row[2:]])
        if self.learned and self.settings.get("reward") == "spending" and "panel" not in self.settings:
            rows.append(
                [
                    "Outside the logged spending",
                    f"{self.learned.share_outside_data:.2%}",
                    "",
                    *[""] * len(rest),
                ]
            )
        for name in self.settings.get("calibrate", ()):
            spread = (
                [" to ".join(f"{end:.6g}" for end in self.intervals.get(name, ()))] if self.learned else []
            )
            rows.append([f"Calibrated {name}", f"{economy.arguments[name]:.6g}", *spread, *[""] * len(rest)])
        name, *others = self.outcomes
        return [(["", name, *["95% interval"] * bool(self.learned), *others], rows), *self.annex.tables]

    def save(self, out: Path) -> None:
        from ham_agents.report import equilibrium_figures, style

        main = self.main
        write_atomically(out / "result.json", to_json(self.to_dict()))
        if self.learned:
            assert isinstance(self.learned.policy, CFQI)
            self.learned.policy.save(out / "policy.h5", overwrite=True)
        else:
            (out / "policy.h5").unlink(missing_ok=True)  # an overwritten run's would pass for this one's
        where = dict(zip(("assets", "labor", "state"), main.distribution.states.T, strict=False))
        state = np.indices(main.distribution.mass.shape)[0].ravel()
        choice = savings_rule(main.model.task, main.policy, where["assets"], state)
        savings = choice.savings
        rule = {
            "savings": choice.total,
            "consumption": choice.spending + main.economy.utility.home_production,
        }
        rule |= {"hours": choice.hours} if main.economy.toil else {}
        rule |= {f"savings_{k}": column for k, column in enumerate(savings.T, 1) if savings.shape[1] > 1}
        for name, columns in (("policy", rule), ("distribution", {"mass": main.distribution.mass.ravel()})):
            table = np.column_stack([*where.values(), *columns.values()]).tolist()
            write_atomically(
                out / f"{name}.csv", to_csv([dict(zip(where | columns, row, strict=True)) for row in table])
            )
        drawn = {
            "equilibrium": equilibrium_figures.overview(self.outcomes),
            "lorenz": equilibrium_figures.lorenz(self.outcomes) if main.firm else None,
            "market": equilibrium_figures.market(self.outcomes, self.regularizer),
        }
        style.save_all(drawn | {name: draw() for name, draw in self.annex.figures.items()}, out)
