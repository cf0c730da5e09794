"""The published results, which ship with the library, with a user's own runs beside them."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ham_agents.benchmark import board
from ham_agents.benchmark.algorithms import BUILT_IN
from ham_agents.benchmark.board import Board, Entry
from ham_agents.benchmark.jobs import Row, saved_rows
from ham_agents.benchmark.runner import versions
from ham_agents.benchmark.sources import OTHER_FAMILIES
from ham_agents.benchmark.summary import SIMULATOR_MARK, grouped, improvements, profiles
from ham_agents.text import to_csv
from ham_env import checks, plotting
from ham_env.data.behaviors import TIERS
from ham_env.data.standard import PRICE_TIERS
from ham_env.files import PathLike, write_atomically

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
    "prices": (
        "Exploitability on aiyagari-prices, at 10k",
        {tier: f"aiyagari-prices/{tier}-10k-v0" for tier in PRICE_TIERS},
    ),
    "1k": ("The tiers of aiyagari, at 1k", {tier: f"aiyagari/{tier}-1k-v0" for tier in TIERS}),
}
_GROUPS = {
    "cfqi-spending": board.MODEL_BASED,
    "cfqi-no-budget": board.NO_BUDGET,
    "neural-model": board.GENERAL_MODEL,
    "permanent-income": board.RULE,
    "constant": board.REFERENCE,
}
_MAIN_BASELINES = ("bc", "td3+bc", "iql", "cql")  # those that most offline RL papers report
_NUMBERS = dict.fromkeys(("seed", "draw", "steps"), int) | dict.fromkeys(
    ("consumption_loss", "exploitability", "capital_error", "cpu_seconds"), float
)


@dataclass(frozen=True)
class Leaderboard:
    """The published results and the user's own. `print` shows the tables and notes as Markdown.

    Attributes:
        boards: The tables, each with a `name`, a `title` and its `entries`.
        notes: What was marked, left out or failed.
    """

    boards: list[Board]
    notes: list[str]

    def __str__(self) -> str:
        tables = [f"## {table.title}\n\n{table.markdown()}" for table in self.boards]
        return "\n".join([*tables, *(f"{note}\n" for note in self.notes)])

    def __repr__(self) -> str:
        tables = ", ".join(f"{table.name}: {len(table.entries)} rows" for table in self.boards)
        return f"Leaderboard({tables})"

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each cell of each table.

        Its columns are `table`, `group`, `algorithm`, `marks`, `used_simulator`, `column` (a tier, a family
        or "All"), `consumption_loss`, the `low` and `high` ends of its 95% interval, `capital_error`,
        `draws` and `seconds`. In the table "prices", the loss is the policy's exploitability.
        """
        pandas = checks.require("pandas", "pandas")
        return pandas.DataFrame([cell for table in self.boards for cells in table.cells for cell in cells])

    def plot(self, table: str | None = None) -> Any:
        """A Matplotlib figure of one table's losses and their intervals.

        Args:
            table: The name of one of `boards`, such as "aiyagari" or "1k". By default, the first.
        """
        boards = {each.name: each for each in self.boards}
        return boards[checks.choice("table", table or self.boards[0].name, boards)].figure()

    def save(self, out: PathLike) -> None:
        """Write `leaderboard.md`, each table's figures, and the probabilities of improvement."""
        out = Path(out)
        write_atomically(out / "leaderboard.md", str(self))
        for name in (*BOARDS, "longer"):  # or an earlier command's figures would pass for this one's
            for kind in ("leaderboard", "profiles"):
                (out / f"{kind}-{name}.png").unlink(missing_ok=True)
        probabilities = []
        for table in self.boards:
            plotting.save(table.figure(), out / f"leaderboard-{table.name}.png")
            runs = [  # of the entries that were run on every dataset
                run | {"algorithm": entry.name + entry.marks * (entry.marks == SIMULATOR_MARK)}
                for entry, cells in zip(table.entries, table.cells, strict=True)
                for run in entry.runs
                if cells[-1]["draws"]
            ]
            probabilities += [{"table": table.name, **row} for row in improvements(runs)]
            if drawn := [run for run in runs if not run["algorithm"].endswith("-shared")]:
                plotting.save(profiles(drawn), out / f"profiles-{table.name}.png")
        write_atomically(out / "leaderboard-improvement.csv", to_csv(probabilities))


def leaderboard(*runs: PathLike | Sequence[Row], all_rows: bool = False) -> Leaderboard:
    """The published results and, beside them, your own. Nothing is trained.

    Args:
        runs: Folders that `run_benchmark` wrote, or the rows that it returned. The published rows are then
            cut to the datasets and draws that you ran, and marked where their data or versions differ from
            yours.
        all_rows: Show every published algorithm. By default, the only model-free baselines are BC, TD3+BC,
            IQL and CQL with their tuned settings, and any that you ran yourself.

    Example:
        >>> result = leaderboard("runs/mine")
        >>> print(result)
        >>> result.plot().savefig("leaderboard.png")
    """
    yours = _labelled(row for given in runs for row in _rows(given))
    everything = _labelled(published_runs())
    if not checks.flag("all_rows", all_rows):
        shown = {*_MAIN_BASELINES, *(run["algorithm"].partition(" ")[0] for run in yours)}  # without `--set`
        everything = [
            run
            for run in everything
            if run["algorithm"] in shown or _group(run["algorithm"]) not in (board.TUNED, board.UNTUNED)
        ]
    published = [run for run in everything if run["name"] == run["algorithm"]]  # with the usual steps
    notes: list[str] = []
    if yours:
        yours, published = _on_the_same_data(yours, published, notes)
    entries = _your_entries(yours, notes) + _published_entries(published, yours, notes)
    for entry in entries:
        for column, outcome in (
            ("error", "failed, and count as losing 100%"),
            ("warning", "brought a warning"),
        ):
            if affected := [run for run in entry.runs if run.get(column)]:
                notes.append(
                    f"{entry.name}: {len(affected)} of {len(entry.runs)} runs {outcome}. "
                    f"On {affected[0]['dataset']}: {affected[0][column].partition('. ')[0]}."
                )
    boards = [_board(name, *layout, entries) for name, layout in BOARDS.items()]
    if not yours:
        boards.append(_longer_training(everything))
    return Leaderboard([table for table in boards if table.entries], list(dict.fromkeys(notes)))


def published_runs() -> list[Row]:
    """A dict for each run in `published.csv`, without its empty cells."""
    with RESULTS.open(newline="") as file:
        return [
            {name: _NUMBERS.get(name, str)(cell) for name, cell in row.items() if cell}
            for row in csv.DictReader(file)
        ]


def _rows(given: PathLike | Sequence[Row]) -> Sequence[Row]:
    """The runs of one of `leaderboard`'s arguments."""
    if not isinstance(given, str | os.PathLike):
        if not given or not all(isinstance(row, dict) and "fingerprint" in row for row in given):
            raise ValueError("leaderboard takes the folders or the rows of run_benchmark, one per argument")
        return given
    if not (rows := [row for row in saved_rows(Path(given) / "runs") if "fingerprint" in row]):
        raise FileNotFoundError(f"{given} holds no runs. Give a folder that `ham benchmark --out` wrote")
    return rows


def _labelled(runs: Iterable[Row]) -> list[Row]:
    """The runs, each with its `name` in the tables, which shows an unusual number of steps."""
    return [
        {"draw": 0, "tuned_for": None, **run}
        | {
            "name": run["algorithm"]
            + ("" if run.get("steps") in (None, STEPS) else f", {run['steps']:,} steps")
        }
        for run in runs
    ]


def _group(algorithm: str) -> str:
    """What kind of method a published algorithm is."""
    if algorithm.startswith("cfqi"):
        usual = board.SAMPLED if algorithm.endswith("-sampled") else board.FACTORED
    else:
        usual = board.UNTUNED if algorithm.endswith("-shared") else board.TUNED
    return _GROUPS.get(algorithm, usual)


def _board(name: str, title: str, columns: dict[str, str], entries: list[Entry]) -> Board:
    """A table with those of its columns on which anything was run."""
    datasets = {run["dataset"] for entry in entries for run in entry.runs}
    return Board(name, title, {column: each for column, each in columns.items() if each in datasets}, entries)


def _longer_training(runs: list[Row]) -> Board:
    """The baselines that were trained for longer, beside their usual runs and others on the same data."""
    longer = [run for run in runs if run["name"] != run["algorithm"]]
    names = {
        "cfqi",
        "cfqi-icnn",
        "cfqi-sampled",
        "permanent-income",
        "constant",
        *grouped(longer, "algorithm"),
    }
    same = [run for run in _on_data_of(longer, runs) if run["algorithm"] in names]
    entries = _published_entries(same, [], [])
    return _board("longer", "Ten times the steps, on aiyagari at 10k", BOARDS["aiyagari"][1], entries)


def _on_data_of(others: list[Row], runs: list[Row]) -> list[Row]:
    """Those of the runs whose dataset and draw one of the others has."""
    data = grouped(others, "dataset", "draw")
    return [run for run in runs if (run["dataset"], run["draw"]) in data]


def _on_the_same_data(
    yours: list[Row], published: list[Row], notes: list[str]
) -> tuple[list[Row], list[Row]]:
    """Your runs on published datasets, and the published runs on your draws, so that luck favours neither."""
    known = grouped(published, "dataset")
    ran = grouped(yours, "dataset")
    unknown = ", ".join(sorted(ran.keys() - known))
    if not (yours := [run for run in yours if run["dataset"] in known]):
        raise ValueError(
            f"nothing is published on {unknown}. Run the suite aiyagari-v0 or all-v1, or part of one"
        )
    if unknown:
        notes.append(f"Left out, since nothing is published on them: {unknown}.")
    available = [run for run in published if run["dataset"] in ran]
    if (same := _on_data_of(yours, available)) != available:
        draws = max(grouped(available, "draw")) + 1
        notes.append(f"The published rows use only the draws that you ran. --draws {draws} would use all.")
    return yours, same


def _your_entries(runs: list[Row], notes: list[str]) -> list[Entry]:
    """Runs of one name are never pooled if their code or settings differ, but for a baseline's tuning."""
    for alike in grouped(runs, "name", "tuned_for").values():
        name = alike[0]["name"] + " (yours)" * (alike[0]["algorithm"] in BUILT_IN)
        if changed := len(grouped(alike, "settings")) > 1:
            notes.append(
                f"{name} changed between runs. Each version has a row, by its settings in results.csv."
            )
        for run in alike:
            run["name"] = name + f" #{run['settings'][:6]}" * changed
    entries = []
    for name, given in grouped(runs, "name").items():
        # A run that is given twice counts once.
        distinct = [
            copies[-1] for copies in grouped(given, "dataset", "draw", "fingerprint", "seed").values()
        ]
        if any(run.get("used_simulator") for run in distinct):
            entries.append(Entry(name, board.YOURS_WITH_SIMULATOR, distinct, SIMULATOR_MARK))
        else:
            entries.append(Entry(name, board.YOURS, distinct))
    return entries


def _published_entries(published: list[Row], yours: list[Row], notes: list[str]) -> list[Entry]:
    """Each is marked where it was not run as yours were or, if you have no runs, as they would be."""
    data = ("dataset", "draw", "fingerprint", "economy")
    current = yours or [versions()]
    entries = []
    for name, runs in grouped(published, "name").items():
        group = _group(runs[0]["algorithm"])
        datasets = grouped(runs, "dataset")
        remarks = []  # each starts with its mark
        if any(dataset in datasets for dataset, *_ in grouped(yours, *data).keys() - grouped(runs, *data)):
            remarks.append(
                "† Not run on all of your data: you have more draws, or rows with another fingerprint, "
                "which another platform's rounding can cause."
            )
        libraries = ["concave_ham"]
        if group in (board.TUNED, board.UNTUNED):
            libraries += ["d3rlpy", "torch"]
        elif group in (board.GENERAL_MODEL, board.NO_BUDGET) or "icnn" in name:
            libraries += ["torch"]
        for library in libraries:
            used = _versions(runs, library)
            if other := _versions(current, library) - used:
                remarks.append(
                    f"‡ Run with {library.replace('_', '-')} {', '.join(sorted(used))}, "
                    f"where you have {', '.join(sorted(other))}."
                )
        notes += remarks
        marks = "".join(dict.fromkeys(remark[0] for remark in remarks))
        entries.append(Entry(name, group, runs, f" {marks}".rstrip()))
    return entries


def _versions(runs: list[Row], library: str) -> set[str]:
    """The versions of a library that the runs had, without a suffix such as "+cpu"."""
    return {run.get(f"{library}_version", "").partition("+")[0] for run in runs} - {""}
