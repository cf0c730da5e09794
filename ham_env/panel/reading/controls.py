"""The first-stage regression of log income on controls such as age or education."""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.numbers import is_amount, parse_numbers
from ham_env.panel.reading.table import Table, option

MAX_CATEGORIES = 2000
FEW_NUMBERS = 12  # distinct ones, up to which each has its own effect
_PIECES = 6  # of a spline


def control_values(table: Table, role: str, decimal: str | None) -> Array:
    """Floats for a numeric column, and whole numbers from 0 for categories."""
    pd = require("pandas", "pandas")
    column = table.frame[role]
    if column.dtype.kind == "M":
        return np.asarray((column - column.min()).dt.days.to_numpy(dtype=float))
    codes, distinct = pd.factorize(column)
    sample = [is_amount(str(cell)) for cell in distinct[:1000]]
    # A stray word among many numbers is an error in the column, and does not make categories of them.
    if all(sample) or (sum(sample) > FEW_NUMBERS and np.mean(sample) > 0.9):
        values = parse_numbers(table, role, decimal)
        if not (finite := np.isfinite(values)).all():
            raise table.fault(role, int(finite.argmin()), "is not a finite number")
        return values
    if len(distinct) > min(MAX_CATEGORIES, max(len(column) / 5, FEW_NUMBERS)):
        raise ValueError(
            f"{table.name}: {shown(table.columns[role])} has {len(distinct):,} categories in "
            f"{len(column):,} rows, too many for a {option('control')}: it would absorb the risk too. "
            "Merge some of them"
        )
    return np.asarray(codes)


def predicted(controls: list[Array], logs: Array, weights: Array, group: Array, households: int) -> Array:
    """The controls' part of a weighted regression of `logs` on them and on a constant for each group."""
    from scipy import linalg

    regressors, own = design(controls, group, households)
    weighted = regressors.T.multiply(weights).tocsr()
    gram = (weighted @ regressors).toarray()
    # The blocks overlap, since each holds a constant. Any solution gives the same incomes after scaling.
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    target = weighted @ (logs - np.average(logs, weights=weights))
    effects = linalg.lstsq(gram / np.outer(scale, scale), target / scale, cond=1e-10)[0] / scale
    return np.asarray(regressors[:, :own] @ effects[:own])


def design(controls: list[Array], group: Array, households: int) -> tuple[Any, int]:
    """The sparse regressors, and how many of them are the controls'. The groups' constants come last."""
    from scipy import sparse

    blocks = [_columns(values, households) for values in controls]
    constants = _dummies(group if group.max() < MAX_CATEGORIES else 0 * group)
    return sparse.hstack([*blocks, constants], format="csr"), sum(block.shape[1] for block in blocks)


def _columns(values: Array, households: int) -> Any:
    from scipy.interpolate import BSpline

    distinct, codes = np.unique(values, return_inverse=True)
    # A large panel can afford an effect for each year of age, or for each numbered region.
    if values.dtype.kind != "f" or len(distinct) <= max(FEW_NUMBERS, min(households // 100, 200)):
        return _dummies(codes)
    knots = np.unique(np.quantile(values, np.linspace(0, 1, _PIECES + 1)))
    return BSpline.design_matrix(values, np.pad(knots, 3, mode="edge"), 3)


def _dummies(codes: Array) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
