"""The published results, with a user's own runs beside them."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ham_agents.benchmark.algorithms import BUILT_IN
from ham_agents.benchmark.board import Board, Entry
from ham_agents.benchmark.comparisons import improvements, profiles
from ham_agents.benchmark.jobs import Row, saved_rows
from ham_agents.benchmark.published import (
    BOARDS,
    GENERAL_MODEL,
    STEPS,
    TUNED,
    UNTUNED,
    YOURS,
    YOURS_WITH_SIMULATOR,
    group,
    in_main_tables,
    published_runs,
)
from ham_agents.benchmark.runner import versions
from ham_agents.benchmark.summary import SIMULATOR_MARK
from ham_agents.text import to_csv
from ham_env import checks, plotting
from ham_env.files import PathLike, write_atomically

OTHER_DATA, OTHER_VERSION = "†", "‡"
LONGER = "longer"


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
        tables = [f"## {board.title}\n\n{board.markdown()}" for board in self.boards]
        return "\n".join([*tables, *(f"{note}\n" for note in self.notes)])

    def __repr__(self) -> str:
        tables = ", ".join(f"{board.name}: {len(board.entries)} rows" for board in self.boards)
        return f"Leaderboard({tables})"

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each cell of each table.

        Its columns are `table`, `group`, `algorithm`, `marks`, `used_simulator`, `column` (a tier, a family
        or "All"), `consumption_loss`, the `low` and `high` ends of its 95% interval, `draws` and
        `seconds`.
        """
        pandas = checks.require("pandas", "pandas")
        return pandas.DataFrame([cell for board in self.boards for cell in board.cells()])

    def plot(self, table: str | None = None) -> Any:
        """A Matplotlib figure of one table's losses and their intervals.

        Args:
            table: The name of one of `boards`, such as "aiyagari" or "1k". By default, the first.
        """
        boards = {board.name: board for board in self.boards}
        return boards[checks.choice("table", table or self.boards[0].name, boards)].figure()

    def save(self, out: PathLike) -> None:
        """Write `leaderboard.md`, each table's figures, and the probabilities of improvement."""
        out, probabilities = Path(out), []
        write_atomically(out / "leaderboard.md", str(self))
        for name in (*BOARDS, LONGER):  # or an earlier command's figures would pass for this one's
            for kind in ("leaderboard", "profiles"):
                (out / f"{kind}-{name}.png").unlink(missing_ok=True)
        for board in self.boards:
            plotting.save(board.figure(), out / f"leaderboard-{board.name}.png")
            whole = [e for e in board.entries if {run["dataset"] for run in e.runs} == set(board.overall)]
            probabilities += [{"table": board.name, **row} for row in improvements(_runs(whole))]
            if drawn := [entry for entry in whole if entry.group != UNTUNED]:
                plotting.save(profiles(_runs(drawn)), out / f"profiles-{board.name}.png")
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
    own, everything = [row for given in runs for row in _rows(given)], published_runs()
    if not checks.flag("all_rows", all_rows):
        ran = {run["algorithm"].partition(" ")[0] for run in own}  # without what `--set` added to the name
        everything = [
            run for run in everything if in_main_tables(run["algorithm"]) or run["algorithm"] in ran
        ]
    published = [run for run in everything if run.get("steps", STEPS) == STEPS]
    known, notes = {run["dataset"] for run in published}, []
    if unknown := sorted({run["dataset"] for run in own} - known):
        own = [run for run in own if run["dataset"] in known]
        notes.append(f"Left out, since nothing is published on them: {', '.join(unknown)}.")
        if not own:
            raise ValueError(
                f"nothing is published on {', '.join(unknown)}. Run the suite aiyagari-v0 or all-v1, or "
                "part of one"
            )
    if own:
        published = _on_the_same_draws(published, own, notes)
    entries = [*_own_entries(own, notes), *(_marked(e, own, notes) for e in _published_entries(published))]
    notes += [note for entry in entries for note in _failure_notes(entry)]
    boards, shown = [], {run["dataset"] for run in own or published}
    for name, (title, datasets) in BOARDS.items():
        if datasets := {column: dataset for column, dataset in datasets.items() if dataset in shown}:
            cut = [replace(e, runs=[r for r in e.runs if r["dataset"] in datasets.values()]) for e in entries]
            boards.append(Board(name, title, datasets, [entry for entry in cut if entry.runs]))
    return Leaderboard(boards if own else [*boards, _longer(everything)], list(dict.fromkeys(notes)))


def _longer(runs: list[Row]) -> Board:
    """The baselines that were trained for longer, beside their usual runs and others on the same data."""
    longer = [run for run in runs if run.get("steps", STEPS) > STEPS]
    names = {"cfqi", "cfqi-icnn", "cfqi-sampled", "permanent-income", "constant"}
    names, data = names | {run["algorithm"] for run in longer}, set(map(_data, longer))
    same = [run for run in runs if run["algorithm"] in names and _data(run) in data]
    datasets = {tier: name for tier, name in BOARDS["aiyagari"][1].items() if (name, 0) in data}
    return Board(LONGER, "Ten times the steps, on aiyagari at 10k", datasets, _published_entries(same))


def _rows(given: PathLike | Sequence[Row]) -> list[Row]:
    if not isinstance(given, str | os.PathLike):
        if not given or not all(isinstance(row, dict) and "fingerprint" in row for row in given):
            raise ValueError("leaderboard takes the folders or the rows of run_benchmark, one per argument")
        return list(given)
    if not (rows := [row for row in saved_rows(Path(given) / "runs") if "fingerprint" in row]):
        raise FileNotFoundError(f"{given} holds no runs. Give a folder that `ham benchmark --out` wrote")
    return rows


def _data(run: Row) -> tuple[str, int]:
    return run["dataset"], run.get("draw", 0)


def _name(run: Row) -> str:
    steps = run.get("steps")
    return str(run["algorithm"]) + ("" if steps in (None, STEPS) else f", {steps:,} steps")


def _runs(entries: Iterable[Entry]) -> list[Row]:
    return [
        run | {"algorithm": entry.name, "used_simulator": entry.group == YOURS_WITH_SIMULATOR}
        for entry in entries
        for run in entry.runs
    ]


def _on_the_same_draws(published: list[Row], own: list[Row], notes: list[str]) -> list[Row]:
    """The published runs on the user's data, so that luck with the data favours neither."""
    ours, theirs = set(map(_data, published)), set(map(_data, own))
    datasets = {dataset for dataset, _ in theirs}
    if missed := [draw for dataset, draw in ours - theirs if dataset in datasets]:
        notes.append(
            f"The published rows use only the draws that you ran. --draws {max(missed) + 1} would use all."
        )
    return [run for run in published if _data(run) in theirs]


def _published_entries(runs: list[Row]) -> list[Entry]:
    names = {_name(run): group(run["algorithm"]) for run in runs}
    return [Entry(name, kind, [run for run in runs if _name(run) == name]) for name, kind in names.items()]


def _own_entries(runs: list[Row], notes: list[str]) -> list[Entry]:
    """Runs of one name are never pooled if their code or settings differ, but for a baseline's tuning."""
    variants, entries = defaultdict(set), defaultdict[str, dict[object, Row]](dict)
    for run in runs:
        variants[_name(run), run.get("tuned_for")].add(run["settings"])
    for run in runs:
        name = _name(run) + (" (yours)" if run["algorithm"] in BUILT_IN else "")
        if len(variants[_name(run), run.get("tuned_for")]) > 1:
            notes.append(
                f"{name} changed between runs. Each version has a row, by its settings in results.csv."
            )
            name += f" #{run['settings'][:6]}"
        entries[name][_data(run), run["fingerprint"], run["seed"]] = (
            run  # a run that is given twice counts once
        )
    return [_own_entry(name, list(found.values())) for name, found in entries.items()]


def _own_entry(name: str, runs: list[Row]) -> Entry:
    if any(run.get("used_simulator") for run in runs):
        return Entry(name, YOURS_WITH_SIMULATOR, runs, SIMULATOR_MARK)
    return Entry(name, YOURS, runs)


def _failure_notes(entry: Entry) -> Iterator[str]:
    for column, outcome in (("error", "failed, and count as losing 100%"), ("warning", "brought a warning")):
        if runs := [run for run in entry.runs if run.get(column)]:
            yield (
                f"{entry.name}: {len(runs)} of {len(entry.runs)} runs {outcome}. "
                f"On {runs[0]['dataset']}: {runs[0][column].partition('. ')[0]}."
            )


def _marked(entry: Entry, own: list[Row], notes: list[str]) -> Entry:
    """A published entry, marked where it was not run as the user's were or, with none, would be."""
    datasets, marks = {run["dataset"] for run in entry.runs}, ""
    ours = {(*_data(run), run["fingerprint"], run["economy"]) for run in entry.runs}
    theirs = {(*_data(run), run["fingerprint"], run["economy"]) for run in own if run["dataset"] in datasets}
    if theirs - ours:
        marks += OTHER_DATA
        notes.append(
            f"{OTHER_DATA} Not run on all of your data: you have more draws, or rows with another "
            "fingerprint, "
            "which another platform's rounding can cause."
        )
    libraries = ["concave_ham"]
    if entry.group in (TUNED, UNTUNED):
        libraries += ["d3rlpy", "torch"]
    elif entry.group == GENERAL_MODEL or "icnn" in entry.name:
        libraries += ["torch"]
    for library in libraries:
        key = f"{library}_version"
        used = {run[key].partition("+")[0] for run in entry.runs if key in run}
        if other := {run[key].partition("+")[0] for run in own or [versions()] if key in run} - used:
            marks += OTHER_VERSION * (OTHER_VERSION not in marks)
            notes.append(
                f"{OTHER_VERSION} Run with {library.replace('_', '-')} {', '.join(sorted(used))}, "
                f"where you have {', '.join(sorted(other))}."
            )
    return replace(entry, marks=f" {marks}".rstrip())
