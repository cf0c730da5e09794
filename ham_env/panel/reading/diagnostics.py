"""Signs that an income column holds something other than money. A certain sign is an error."""

from __future__ import annotations

import re

import numpy as np

from ham_env.checks import Array, shown
from ham_env.panel.reading.controls import FEW_NUMBERS
from ham_env.panel.reading.numbers import BRACKETS
from ham_env.panel.reading.table import Table, option, plain

_CONTINUOUS = 50  # distinct values, from which one that repeats can be said to stand out
_FEW = 30  # distinct values, up to which they may be brackets
_NINES = r"9{3,}\d(\.9\d)?|9{2,}\.9\d?|9{4,}\d\d|8{5,}|7{5,}"
_SHORT_NINES = (99, 997, 998, 999)  # common amounts, unless nothing is larger
_NEGATIVE_CODE = r"-([12]?\d|9\d|(\d)\2+|99+\d\d?)"
_LOG_NAME = r"(^|[\W_])(ln|log)|(ln|log)$|^l_?(wage|inc|earn|pay|sal)"


def check_incomes(table: Table, values: Array, household: Array, logs: bool) -> list[str]:
    """`values` are as the file has them, sorted by household and period."""
    name = shown(table.columns["income"])
    distinct, counts = np.unique(values, return_counts=True)
    notes = []
    certain, likely = _codes(distinct, counts, logs)
    if len(certain) or len(likely):
        found = np.union1d(certain, likely)
        listed = ", ".join(
            f"{distinct[i]:.15g} ({counts[i]:,} row{'s' * int(counts[i] > 1)})" for i in found[:12]
        )
        flags = " ".join(f"--missing={distinct[i]}".removesuffix(".0") for i in found[:12])
        what = f"{name} holds what look like missing-value codes: {listed}"
        if len(certain):
            raise ValueError(f"{table.name}: column {what}. Declare them with missing ({flags})")
        notes.append(f"{what}. They were read as income. To drop them, declare them with missing ({flags}).")
    elif not logs and (first := _first_outlier(distinct, counts)):
        notes.append(
            f"{name} has nothing between {distinct[first - 1]:.6g} and {distinct[first]:.6g}, and the few "
            f"rows above ({counts[first:].sum():,}) hold much of all income. If they are typos, or codes "
            f"that were deflated or converted, empty them or declare them with {option('missing')}."
        )
    if not logs and _zeros_are_absorbing(values == 0, household):
        notes.append(
            f"{name} is zero in {int((values == 0).sum()):,} rows, in spells that almost never end, or that "
            "come before a household's first income. They were raised to the floor, which can dominate the "
            "result. If they mark years outside the survey or the labour force, declare them with missing "
            "(--missing=0)."
        )
    if shape := _wrong_scale(table, distinct, counts, logs):
        notes.append(f"{name} {shape}")
    return notes


def _codes(distinct: Array, counts: Array, logs: bool) -> tuple[Array, Array]:
    """The positions of the values that are surely codes, and of those that may be."""
    certain, likely = [], [] if len(distinct) < _CONTINUOUS else _outlying_mass_points(distinct, counts, logs)
    possible = _possible_codes(distinct)
    nines = [i for i in possible if re.fullmatch(_NINES, f"{distinct[i]:.12g}")]
    negative = [i for i in possible if re.fullmatch(_NEGATIVE_CODE, f"{distinct[i]:.12g}")]

    rest = np.delete(distinct, nines + negative)
    if not len(rest):
        return np.array([], dtype=int), np.array([], dtype=int)
    for i in nines:
        if distinct[i] > 3 * rest[-1] and len(rest) >= _CONTINUOUS:
            certain.append(i)
        elif (distinct[i] > rest[-1] and (counts[i] > 1 or distinct[i] >= 99_990)) or _is_mass_point(
            counts, i
        ):
            likely.append(i)
    if distinct[-1] in _SHORT_NINES and counts[-1] > max(2, counts[-2:-1].sum()):
        likely.append(len(distinct) - 1)
    for i in negative:
        # Real losses come in all sizes, and logarithms are seldom whole.
        alone = rest[0] >= 0 and not (logs and rest[0] < 1)
        if alone and counts[negative].sum() > 2 and len(rest) >= _CONTINUOUS and not logs:
            certain.append(i)
        elif alone or (len(rest) >= _CONTINUOUS and _is_mass_point(counts, i)):
            likely.append(i)
    return np.array(certain, dtype=int), np.array(likely, dtype=int)


def _possible_codes(distinct: Array) -> Array:
    """The positions of the few values that could be codes: small losses, and those like 777 or 9998."""
    bands = [(d / 9 * 10**size - 1, d / 9 * 10**size) for d in range(1, 9) for size in range(2, 13)]
    bands += [(0.99 * 10**size, 10**size) for size in range(2, 13)]
    edges = np.searchsorted(distinct, [(-100, 0), *bands, *((-high, 1 - low) for low, high in bands)])
    near = np.unique(np.concatenate([np.arange(first, last) for first, last in edges]))
    return np.asarray(near[(distinct[near] % 1 == 0) | (distinct[near] % 1 > 0.89)])


def _is_mass_point(counts: Array, i: int) -> bool:
    """Whether a value is far more common than its neighbours."""
    return bool(counts[i] > 3 * np.median(counts[max(i - 10, 0) : i + 11]) + 4)


def _outlying_mass_points(distinct: Array, counts: Array, logs: bool) -> list[int]:
    """Repeated values far above or below the rest, where there is little else."""
    first = 0 if logs else int(np.searchsorted(distinct, 0, side="right"))
    if len(distinct) - first < _CONTINUOUS:
        return []
    levels = distinct[first:] if logs else np.log(distinct[first:])
    tail = max(len(levels) // 100, 4)
    low, middle, high = levels[[tail, len(levels) // 2, -1 - tail]]
    far = (levels > high + max(high - middle, 1)) | (levels < low - max(middle - low, 2))
    spikes = np.flatnonzero(far & (counts[first:] >= 3))
    nearby = np.searchsorted(levels, levels[spikes] + 0.7) - np.searchsorted(levels, levels[spikes] - 0.7)
    spikes = spikes[counts[first + spikes] > 2 * nearby]
    # A few tiny incomes are common, and the floor makes them harmless.
    harmful = (levels[spikes] > middle) | (counts[first + spikes] > counts.sum() / 500)
    return [first + int(i) for i in spikes[harmful]]


def _first_outlier(distinct: Array, counts: Array) -> int | None:
    """Where the largest incomes start, if a wide gap separates them from the rest and they move the mean."""
    half = len(distinct) // 2
    if len(distinct) < _CONTINUOUS or counts.sum() < 500 or distinct[half] <= 0:
        return None
    jumps = half + 1 + np.flatnonzero(distinct[half + 1 :] / 5 > distinct[half:-1])
    if not len(jumps):
        return None
    sums = counts[half:] * (distinct[half:] / distinct[-1])
    return int(jumps[0]) if sums[jumps[0] - half :].sum() > 0.2 * sums.sum() else None


def _zeros_are_absorbing(zero: Array, household: Array) -> bool:
    if zero.sum() < 10:
        return False
    same = household[1:] == household[:-1]
    joined = same & zero[1:] & zero[:-1]
    start = np.flatnonzero(zero & ~np.append(False, joined))
    end = np.flatnonzero(zero & ~np.append(joined, False))
    begins, ends = np.append(False, same)[start], np.append(same, False)[end]
    if begins.sum() + joined.sum() >= 10 and ends.sum() <= 0.02 * (begins.sum() + joined.sum()):
        return True
    # A spell out of work has an income on both sides. Such spells may hide among the short ones.
    length, history = end - start + 1, np.bincount(household)[household[start]]
    for shortest in (2, 3):
        rows = length * ((length >= shortest) & (history >= 2 * shortest))
        if rows.sum() >= 20 and rows @ (begins & ends) < 0.06 * rows.sum():
            return True
    return False


def _wrong_scale(table: Table, distinct: Array, counts: Array, logs: bool) -> str | None:
    """What the column looks like, if not what it was said to be."""
    rows = int(counts.sum())
    if rows < 30 or len(distinct) < 3:
        return None
    shares = np.linspace(0.05, 0.95, 19)
    quantiles = distinct[np.searchsorted(counts.cumsum(), shares * rows)]
    low, high = distinct[0], distinct[-1]
    span, (lower, middle, upper) = f"from {low:.6g} to {high:.6g}", quantiles[[4, 9, 14]]
    if logs:
        if upper - lower > 3 and low >= 0 and high - middle > 2 * (middle - low):
            return (
                f"runs {span}, a wide spread for logarithms. If they are levels, leave out "
                f"{option('log_income')}."
            )
        return None
    if len(distinct) <= _FEW and rows >= 10 * len(distinct):
        steps = np.diff(distinct)
        if not (distinct % 1).any() and (steps == 1).mean() > 0.6:
            return f"holds only the whole numbers {span}, which look like brackets or ranks. {BRACKETS}."
        if len(distinct) >= 5 and high >= 2000 and (np.abs((distinct + 1) % 250 - 1) <= 1).all():
            return f"holds only {len(distinct)} round amounts, which look like brackets. {BRACKETS}."
    if 0 <= low <= high / 15 and np.abs((quantiles - low) / (high - low) - shares).max() < 0.08:
        return f"is spread evenly {span}, as ranks or percentiles are. {BRACKETS}."
    if high < 25 and _looks_logged(table, distinct, counts, middle, upper - lower):
        return f"runs {span} and was read as income. It looks like logarithms: set {option('log_income')}."
    return None


def _looks_logged(table: Table, distinct: Array, counts: Array, middle: float, spread: float) -> bool:
    if re.search(_LOG_NAME, plain(table.columns["income"])) or counts[distinct < 0].sum() > counts.sum() / 5:
        return True
    if middle > 4 and spread < 0.2 * middle:  # no incomes are so equal
        return True
    # Money is skewed to the right by about three times its relative spread, and logarithms are not.
    counts = counts * (distinct != 0)
    mean = np.average(distinct, weights=counts)
    variance, third = (np.average((distinct - mean) ** power, weights=counts) for power in (2, 3))
    if mean < 1.4 or len(distinct) < _CONTINUOUS:  # incomes as multiples of their mean can have any shape
        return False
    return bool(third / variance**1.5 + 2 * np.sqrt(6 / counts.sum()) < 1.5 * np.sqrt(variance) / mean)


def check_codes(table: Table, role: str, values: Array) -> list[str]:
    """Codes in a weight or a control would count as huge weights, ages or years of school."""
    nines = [10**digits - last for digits in range(2, 9) for last in (1, 2, 3)]
    if values.dtype.kind != "f" or (values.min() >= 0 and values.max() not in nines):
        return []
    distinct = np.unique(values)
    high, negative = np.isin(distinct, nines), np.isin(distinct, [*range(-9, 0), -99, -999])
    rest = distinct[~high & ~negative]
    if len(rest) < (
        1 if role == "weight" else FEW_NUMBERS
    ):  # a control's few values each have their own effect
        return []
    centred = rest[0] == 0 and {-1, -2} <= set(distinct[:9])
    codes = distinct[(high & (distinct > 2 * rest[-1])) | (negative & (rest[0] >= 0 and not centred))]
    name = table.columns[role]
    flags = " ".join(f"--missing {name}={code:.0f}" for code in codes)
    note = f"{shown(name)} holds what look like missing-value codes. Declare them with missing ({flags})."
    return [note] if len(codes) else []


def check_ids(table: Table, income: Array, origin: Array) -> list[str]:
    """`origin` are the rows whose household is seen again in the next."""
    origin = origin[:: len(origin) // 50_000 + 1]
    # Years at the floor say little, and would drown the rest.
    origin = origin[np.minimum(income[origin], income[origin + 1]) > income.min()]
    before, after = np.log(income[origin]), np.log(income[origin + 1])
    if len(origin) < 100 or not (before.std() > 1e-9 and after.std() > 1e-9):
        return []
    correlation = np.corrcoef(before, after)[0, 1]
    if abs(correlation) > min(0.03 + 2.5 / np.sqrt(len(origin)), 0.2):
        return []
    return [
        f"A household's successive incomes are uncorrelated ({correlation:.2f}), which "
        f"is implausible. Check that {shown(table.columns['id'])} is not renumbered in each "
        f"wave, and give {option('id')} the columns that follow a household over time."
    ]
