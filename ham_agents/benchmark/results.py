"""The rows that `run_benchmark` returns, and the file that holds them."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ham_agents.benchmark import summary
from ham_agents.benchmark.jobs import Row, saved_rows
from ham_agents.text import to_csv
from ham_env import checks
from ham_env.files import write_atomically

_FIRST_COLUMNS = (
    *("algorithm", "dataset", "seed", "status"),
    *("consumption_loss", "normalized", "capital_gap", "seconds"),
)


class BenchmarkResults(list[Row]):
    """A list with a dict for each run, whose keys are the columns of `results.csv`.

    Example:
        >>> results = run_benchmark("cfqi", "aiyagari/medium-1k-v0", "runs/cfqi", seeds=2)
        >>> results[0]["consumption_loss"]
        >>> results.to_frame().groupby("dataset").consumption_loss.mean()
    """

    def __repr__(self) -> str:
        counts = {
            "runs": len(self),
            "algorithms": len({row["algorithm"] for row in self}),
            "datasets": len({row["dataset"] for row in self}),
            "failed": sum(row["status"] != "ok" for row in self),
            "used_simulator": sum(bool(row.get("used_simulator")) for row in self),
        }
        return f"BenchmarkResults({', '.join(f'{name}={count}' for name, count in counts.items())})"

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each run."""
        return checks.require("pandas", "pandas").DataFrame(_with_all_columns(self))

    def plot(self) -> Any:
        """A Matplotlib figure of each algorithm's loss against dataset size, with 95% intervals."""
        return summary.plot(summary.summarize(self), "size", "Transitions")


def write_results(out: Path) -> None:
    """Write `results.csv` from every run in the folder, so that no command drops an earlier one's rows."""
    rows = sorted(
        saved_rows(out / "runs"),
        key=lambda row: (row["algorithm"], row["dataset"], row.get("draw", 0), row["seed"]),
    )
    write_atomically(out / "results.csv", to_csv(_with_all_columns(rows)))


def _with_all_columns(rows: Iterable[Row]) -> list[Row]:
    return [dict.fromkeys(_FIRST_COLUMNS) | {"draw": 0} | row for row in rows]
