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
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def series(index: int) -> dict[str, Any]:
    return {"color": COLORS[index % len(COLORS)], "marker": MARKERS[index % len(MARKERS)], "markersize": 4}


def save(figure: Any, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:], dpi=150)
    write_atomically(path, image.getbuffer())


def save_all(figures: Mapping[str, Any], folder: Path) -> None:
    """Each as PNG and PDF. One that is None is removed, or an overwritten run's would pass for this one's."""
    for name, figure in figures.items():
        for path in (folder / f"{name}.png", folder / f"{name}.pdf"):
            save(figure, path) if figure else path.unlink(missing_ok=True)
            if figure:
                figure.set_layout_engine("none")  # the layout takes as long as the drawing, and is now done
