"""One look for every figure, without touching Matplotlib's global state."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ham_env.files import write_atomically

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^v<>PX*hpd"


def panels(
    rows: int, columns: int, width: float = 4.0, height: float = 3.2, **shared: Any
) -> tuple[Any, list[Any]]:
    """A figure and its axes, row by row. Each panel is `width` by `height` inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def series(index: int) -> dict[str, Any]:
    """The colour and the marker of a plot's line with this index."""
    return {"color": COLORS[index % len(COLORS)], "marker": MARKERS[index % len(MARKERS)], "markersize": 4}


def save(figure: Any, path: Path) -> None:
    """Write the figure atomically, in the format that the path's suffix names."""
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:], dpi=150)
    write_atomically(path, image.getbuffer())


def save_all(figures: Mapping[str, Any], folder: Path) -> None:
    """Save each figure as PNG and PDF. For one that is None, remove the files of any earlier run."""
    for name, figure in figures.items():
        for path in (folder / f"{name}.png", folder / f"{name}.pdf"):
            if not figure:
                path.unlink(missing_ok=True)
            else:
                save(figure, path)
                figure.set_layout_engine("none")  # the layout takes as long as the drawing, and is now done
