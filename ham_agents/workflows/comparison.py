"""A learned equilibrium beside the exact one, or the exact one alone, as an object, a table and files."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQI
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.report.labels import ROWS, formatter, heading
from ham_agents.report.text import to_csv, to_json
from ham_env import __version__
from ham_env.catalog import full_id
from ham_env.checks import ConvergenceError
from ham_env.data.files import FORMAT_VERSION, refuse_to_overwrite, write_atomically
from ham_env.exact.equilibrium import solve_equilibrium
from ham_env.population.outcome import Outcome
from ham_env.population.statistics import EulerTest, savings_rule
from ham_env.population.supply import Equilibrium

_FIGURES = ("equilibrium", "lorenz", "market", "cycle")
_FILES = ("result.json", "policy.h5", "policy.csv", "distribution.csv")


def _law(outcome: Outcome) -> dict[str, Any]:
    return {"law_of_motion": np.reshape(outcome.z, (2, 2)).tolist()} if outcome.history else {}


def _round(each: Round) -> dict[str, Any]:
    capital = {"capital": each.capital} if "capital" in each.prices else {}
    return {"z": each.z, **capital, **({} if each.history else {"supply": float(each.supply.sum())})}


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
    settings: dict[str, Any]
    truth: bool = False
    annex: Annex = field(default_factory=Annex)

    @classmethod
    def of(cls, learned: LearnedEquilibrium, settings: dict[str, Any], **more: Any) -> Comparison:
        """Beside the exact equilibrium of the economy that the user described, at the same parameters."""
        try:
            exact = solve_equilibrium(learned.economy, regularizer=learned.regularizer)
        except (ConvergenceError, ValueError) as error:
            exact = None
            warnings.warn(f"there is no exact equilibrium to compare with: {error}", stacklevel=2)
        return cls(learned, exact, settings, **more)

    @property
    def outcomes(self) -> dict[str, LearnedEquilibrium | Equilibrium]:
        return {name: each for name, each in (("Learned", self.learned), ("Exact", self.exact)) if each}

    @property
    def main(self) -> LearnedEquilibrium | Equilibrium:
        return next(iter(self.outcomes.values()))

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        figures = {
            name: each.prices | {"converged": each.converged, "z": each.z} | each.statistics | _law(each)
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
            rounds = [_round(each) for each in learned.rounds]
            result |= {"standard_error": learned.standard_error, "standard_errors": learned.standard_errors}
            result |= {"intervals": self.intervals, "share_outside_data": learned.share_outside_data}
            result |= {"trouble": learned.trouble, "exact": self.figures.get("Exact"), "rounds": rounds}
        result |= {
            **self.annex.keys,
            "env": full_id(main.economy.id),
            "arguments": main.economy.arguments,
            "regularizer": self.main.regularizer,
        }
        return result | {"settings": self.settings, "version": __version__, "format_version": FORMAT_VERSION}

    def title(self) -> str:
        return heading(self.main.economy, self.main.regularizer)

    def tables(self) -> list[Table]:
        first, *rest = self.figures.values()
        economy, rows = self.main.economy, []
        idle = ["hours"] * (not economy.toil) + ["transfer"] * (not economy.government.taxes)
        for key, (title, form) in ROWS.items():
            show = formatter(form)
            spread = [" to ".join(map(show, self.intervals.get(key, ())))] if self.learned else []
            if key in first and key not in idle:
                rows.append([title, show(first[key]), *spread, *(show(figures[key]) for figures in rest)])
        rents = np.array([figures["z"][1:] for figures in self.figures.values()]).T
        for index, each in enumerate(rents if economy.budget.assets > 1 else (), 1):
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
        from ham_agents.report import equilibrium_figures
        from ham_env import plotting

        main = self.main
        write_atomically(out / "result.json", to_json(self.to_dict()))
        if self.learned:
            assert isinstance(self.learned.policy, CFQI)
            self.learned.policy.save(out / "policy.h5", overwrite=True)
        else:
            (out / "policy.h5").unlink(missing_ok=True)  # an overwritten run's would pass for this one's
        shown = ("productivity", "capital", "times") if main.history else ("state",)
        where = dict(zip(("assets", "labor", *shown), main.distribution.states.T, strict=False))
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
            "lorenz": equilibrium_figures.lorenz(self.outcomes) if "wealth_gini" in main.statistics else None,
            "market": None
            if main.history
            else equilibrium_figures.market(self.outcomes, self.main.regularizer),
            "cycle": equilibrium_figures.cycle(main.history, main.policy) if main.history else None,
        }
        plotting.save_all(drawn | {name: draw() for name, draw in self.annex.figures.items()}, out)
