"""What was read from a panel, and how well its dynamics fit. Each takes the `panel` part of a result."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from ham_env.panel.dynamics.fit import MOMENTS

T = TypeVar("T")

_LAGS_SHOWN = 6
_COMPONENTS = {
    "types": "permanent types",
    "level": "persistent component",
    "shock": "transitory shock",
    "measurement_error": "measurement error",
}


def describe(panel: Mapping[str, Any]) -> str:
    """The rows used, the period and the dynamics, in a few lines."""
    dynamics = panel["dynamics"]
    lines = [
        f"Panel: {panel['rows_used']:,} of {panel['rows_read']:,} rows used, from "
        f"{panel['households']:,} households, with {panel['moves']:,} transitions.",
        *(f"  {count:,} dropped: {reason}" for reason, count in panel["dropped"].items()),
        f"  Incomes raised to the floor ({panel['floor']:.1%} of the mean): {panel['rows_floored']:,}.",
    ]
    if columns := [*([panel["age"]["column"]] if "age" in panel else []), *panel["controls"]]:
        share = panel["variance_explained"]
        lines.append(
            f"  The regression on {', '.join(columns)} explains {share:.1%} of the variance of log income."
        )
    if panel["periods_per_year"] != 1:
        converted = ", ".join(f"{name} {_numbers(value)}" for name, value in panel["converted"].items())
        lines.append(
            f"  A year has {panel['periods_per_year']:.3g} periods. The results, and any value that you set, "
            "are per period."
        )
        lines += [f"  Defaults were converted: {converted}."] if converted else []
    lines.append(f"Dynamics: {dynamics['model']}, {dynamics['reason']}.")
    if dynamics["model"] == "hidden":
        parts = [
            f"{_COMPONENTS[name]} {size:.3f}" for name, size in dynamics["variances"].items() if size > 0
        ]
        lines.append(f"  Variance of log income: {', '.join(parts)}.")
        if dynamics["types_range"]:
            low, high = dynamics["types_range"]
            lines.append(f"  The variance of permanent types has a 95% interval of {low:.3f} to {high:.3f}.")
        if dynamics["persistence"] is not None:
            lines.append(
                f"  The persistent component's autocorrelation is {dynamics['persistence']:.3f} a period."
            )
    lines.append(f"  The economy has {dynamics['states']} income states.")
    if assumed := panel.get("assumptions"):
        lines += ["Assumptions:", *(f"  {sentence}" for sentence in assumed)]
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


def _numbers(value: float | list[float]) -> str:
    return f"[{', '.join(map(_numbers, value))}]" if isinstance(value, list) else f"{value:.6g}"


def with_bar(resamples: Iterable[T], count: int) -> Iterable[T]:
    from rich.console import Console
    from rich.progress import track

    return track(resamples, f"Resampling households {count:,} times", count, console=Console(stderr=True))


def table(panel: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Autocorrelations at several lags, and the moments of growth over the shortest."""
    seen = [lag for lag, value in enumerate(panel["autocorrelations"]["data"], 1) if value is not None]
    if len(seen) > _LAGS_SHOWN:
        seen = [*seen[: _LAGS_SHOWN - 1], seen[-1]]
    wanted = [("autocorrelations", lag) for lag in seen] + [
        (key, lag) for lag in seen[:1] for key in list(MOMENTS)[1:]
    ]
    rows = []
    for key, lag in wanted:
        values = [panel[key][column][lag - 1] for column in ("data", "standard_error", "model")]
        figures = ["n/a" if value is None else f"{value:z.3f}" for value in values]
        title = f"{MOMENTS[key].title}, lag {lag}"
        rows.append([title, *figures, "differs" if panel[key]["differs"][lag - 1] else ""])
    return ["Log income", "Data", "Std. error", "Model", ""], rows
