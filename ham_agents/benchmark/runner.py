"""Every method on every dataset with every seed. A method is an algorithm or an off-policy estimator.

A kind of run is a subclass of `Results`, which says how one run is scored and how the runs are summarised.
There are two: `BenchmarkResults` in `scoring.py`, and `OPEResults` in `ope/scoring.py`.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import numbers
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, ClassVar, Self

from ham_agents.benchmark.jobs import Job, Progress, Row, run_jobs, saved_rows
from ham_agents.benchmark.sources import Source, has_other_rewards
from ham_agents.benchmark.summary import SIMULATOR_MARK, grouped, succeeded
from ham_agents.benchmark.user_code import Parcel, imported
from ham_agents.text import to_csv, to_markdown
from ham_env import access, checks
from ham_env.files import write_atomically


@dataclass(frozen=True)
class Method:
    """An algorithm or an estimator, ready to be sent to a worker.

    Attributes:
        name: Its name in the results, which shows the settings that the user gave.
        parcel: Its function or config.
        identity: A hash that changes whenever its settings or the user's code do.
        columns: What else its runs record, and are keyed by.
    """

    name: str
    parcel: Parcel
    identity: str
    columns: Row


def parcel_of(kind: str, spec: Any, name: str | None, built_in: Mapping[str, Any]) -> Parcel:
    """The parcel of a built-in name, of "module:attribute" or of an object. `name` replaces its own."""
    if not isinstance(spec, str):
        return Parcel(
            name or str(getattr(spec, "__name__", type(spec).__name__.removesuffix("Config"))), spec
        )
    if ":" in spec:
        return imported(spec, name or spec, kind)
    return Parcel(
        name or spec, built_in[checks.choice(f"{kind} (your own is module:function)", spec, built_in)]
    )


class Results(list[Row]):
    """A list with a dict for each run of one kind. A subclass defines the following.

    Attributes:
        METHOD: The column that names the method.
        REASON: The column that says why a run failed.
        FOLDER: The subfolder that holds a file for each run.
        SCORES: The main scores, which are None in a failed run.
        HEADINGS: Those of the scores in `table`.
        ANY_UNITS: Whether the scores stay valid if the logged rewards are in other units.
        POOLED: Whether the summary also has a line for "all" of a method's datasets.
        score: `score(method, source, data, seed)` does one run, and returns its scores.
        _averages: The scores of a line of the summary, from its runs that succeeded.
        _cells: The scores of a line of the summary, as text.
    """

    METHOD: ClassVar[str]
    REASON: ClassVar[str]
    FOLDER: ClassVar[str]
    SCORES: ClassVar[Sequence[str]]
    HEADINGS: ClassVar[Sequence[str]]
    ANY_UNITS: ClassVar[bool]
    POOLED: ClassVar[bool]
    score: ClassVar[Any]
    _averages: ClassVar[Any]
    _cells: ClassVar[Any]

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        first = dict.fromkeys((self.METHOD, "dataset", "seed", "status", *self.SCORES))
        super().__init__(first | {"draw": 0} | row for row in rows)

    def summary(self) -> list[Row]:
        """A dict for each method and dataset, with the counts of its runs and their average scores."""
        lines: list[Row] = []
        for runs in grouped(self, self.METHOD).values():
            by_dataset = grouped(runs, "dataset").values()
            lines += map(self._summary_line, by_dataset)
            if self.POOLED and len(by_dataset) > 1:
                lines.append(self._summary_line(runs) | {"dataset": "all", "size": None})
        return lines

    def _summary_line(self, runs: list[Row]) -> Row:
        good = succeeded(runs)
        return {
            self.METHOD: runs[0][self.METHOD],
            "dataset": runs[0]["dataset"],
            "size": runs[0]["size"],
            "runs": len(good),
            "failed": len(runs) - len(good),
            **self._averages(good),
            "warned": _count(good, "warning"),
            "used_simulator": _count(good, "used_simulator"),
        }

    def header(self) -> list[str]:
        """The headings of `table`."""
        return [self.METHOD.title(), "Dataset", "Runs", *self.HEADINGS]

    def table(self) -> list[list[str]]:
        """The cells of `summary`, as text."""
        return [
            [
                line[self.METHOD] + SIMULATOR_MARK * bool(line["used_simulator"]),
                line["dataset"],
                str(line["runs"])
                + "".join(f" ({line[kind]} {kind})" for kind in ("failed", "warned") if line[kind]),
                *self._cells(line),
            ]
            for line in self.summary()
        ]

    def marked(self) -> Self:
        """The runs, with a mark after the name of each method that ever used the simulator."""
        online = {run[self.METHOD] for run in self if run.get("used_simulator")}
        return type(self)(
            run | {self.METHOD: run[self.METHOD] + SIMULATOR_MARK * (run[self.METHOD] in online)}
            for run in self
        )

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each run."""
        return checks.require("pandas", "pandas").DataFrame(self._flat())

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(runs={len(self)}, {self.METHOD}s={len(grouped(self, self.METHOD))}, "
            f"datasets={len(grouped(self, 'dataset'))}, failed={_count(self, self.REASON)}, "
            f"used_simulator={_count(self, 'used_simulator')})"
        )

    def save_runs(self, out: Path) -> None:
        """Write the files that list every run."""
        write_atomically(out / "results.csv", to_csv(self._flat()))

    def save_summary(self, out: Path) -> None:
        """Write the summary's tables and figures."""
        write_atomically(out / "summary.csv", to_csv(self.summary()))
        write_atomically(out / "summary.md", to_markdown(self.header(), self.table()))

    def _flat(self) -> list[Row]:
        return [{name: cell for name, cell in run.items() if not isinstance(cell, dict)} for run in self]

    @classmethod
    def run(
        cls,
        methods_for: Callable[[Source], Sequence[Method]],
        sources: Sequence[Source],
        out: Path,
        seeds: int | Iterable[int],
        jobs: int,
        cluster: str | None,
        retry_failed: bool,
        progress: Progress | None,
    ) -> Self:
        """Run each source's methods with each seed, except where `out` holds the run, and write the files.

        The other arguments are those of `run_benchmark`.
        """
        pairs = [(method, source) for source in sources for method in methods_for(source)]
        work = [
            Job(
                {cls.METHOD: method.name, "seed": seed, "settings": method.identity}
                | method.columns
                | source.columns,
                partial(cls._one_run, method, source, seed),
                cls.REASON,
            )
            for seed in _seeds(seeds)
            for method, source in pairs
        ]
        names = [(method.name, source.columns["dataset"], source.draw) for method, source in pairs]
        if len({job.key for job in work[: len(pairs)]}) > len(set(names)):  # the jobs of the first seed
            raise ValueError(
                f"two different {cls.METHOD}s or datasets have the same name. Pass a dict of names instead "
                "of a list"
            )
        folder = out / cls.FOLDER
        if not folder.is_dir() and any((out / name).exists() for name in ("results.csv", "runs", "ope-runs")):
            raise FileExistsError(f"{out} holds another command's results. Choose another folder")

        def save_runs() -> None:
            """From every run in the folder, so that no command drops an earlier one's rows."""
            runs = cls(saved_rows(folder))
            runs.sort(key=itemgetter(cls.METHOD, "dataset", "draw", "seed"))
            runs.save_runs(out)

        def record(done: int, total: int, row: Row) -> None:
            save_runs()
            if progress:
                progress(done, total, row)

        results = cls(run_jobs(work, folder, jobs, cluster, record, retry_failed))
        save_runs()
        results.save_summary(out)
        notes = {
            f"{run[cls.METHOD]} on {run['dataset']}": run["warning"] for run in results if run.get("warning")
        }
        for place, note in notes.items():
            warnings.warn(f"{place}: {note}", stacklevel=3)
        return results

    @classmethod
    def _one_run(cls, method: Method, source: Source, seed: int) -> Row:
        """A run's scores, with its warnings, which would be lost on a worker."""
        data = source.load()
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            if not isinstance(source.data, str) and has_other_rewards(data, cls.ANY_UNITS):
                warnings.warn(
                    "the logged rewards are not the economy's, yet the scores use the economy's reward",
                    stacklevel=1,
                )
            scores = cls.score(method, source, data, seed + 10_000 * source.draw)  # no two runs start alike
        notes = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
        distinct = {re.sub(r"\d", "", note): note for note in notes}  # other than in their numbers
        return {**scores, "warning": ". ".join(distinct.values()), **versions()}


@contextlib.contextmanager
def watched() -> Iterator[Row]:
    """A row that gets the block's `seconds` and `cpu_seconds`, and whether it `used_simulator`."""
    row: Row = {}
    wall = time.perf_counter()
    processor = time.process_time()
    with access.recording() as uses:
        yield row
    row.update(
        seconds=time.perf_counter() - wall,
        cpu_seconds=time.process_time() - processor,
        used_simulator=bool(uses),
    )


def versions() -> Row:
    """The versions of Python and of the installed libraries that a result depends on."""
    found = {"python_version": sys.version.split()[0]}
    for library in ("concave_ham", "numpy", "scipy", "numba", "gymnasium", "torch", "d3rlpy"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[f"{library}_version"] = importlib.metadata.version(library)
    return found


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    """Checked seeds, from their number or from the seeds themselves."""
    if isinstance(seeds, numbers.Number):
        seeds = range(checks.integer("seeds", seeds, 1, 10_000))
    if not (checked := list(map(checks.seed, seeds))):  # type: ignore[arg-type]
        raise ValueError("seeds must not be empty")
    return checked


def _count(runs: Iterable[Row], column: str) -> int:
    return sum(bool(run.get(column)) for run in runs)
