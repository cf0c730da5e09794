"""Signs that a column holds something other than it is said to, each of which would give a wrong number.

A certain sign is an error, and the others are warnings. Throughout, `distinct` are a column's sorted distinct
values, and `counts` the number of rows with each.
"""

from __future__ import annotations

import re

import numpy as np

from ham_env.checks import Array, shown
from ham_env.panel.age_profile import FEW_NUMBERS
from ham_env.panel.reading.cells import BRACKETS
from ham_env.panel.reading.table import Table, plain

_CONTINUOUS = 50  # distinct values, from which one that repeats can be said to stand out
# Surveys' usual codes for no answer: 99, 998, 9999999.99, 88888, -1 to -29, -99, -777 and so on.
_CODE = r"99[789]?|9{3,}\d(\.9\d?)?|99+\.9\d?|9{4,}\d\d|8{5,}|7{5,}|-([12]?\d|9\d|(\d)\3+|99+\d\d?)"
_LOG_NAME = r"(^|[\W_])(ln|log)|(ln|log)$|^l_?(wage|inc|earn|pay|sal)"


def check_incomes(table: Table, values: Array, household: Array, logs: bool) -> None:
    """Look for codes, years outside the survey, and a wrong scale. `values` are as the file has them."""
    distinct, counts = np.unique(values, return_counts=True)
    codes, certain = _usual_codes(distinct, counts, logs)
    if codes := sorted({*codes, *_far_mass_points(distinct, counts, logs)})[:12]:
        listed = ", ".join(f"{distinct[i]:.15g} ({counts[i]:,} rows)" for i in codes)
        flags = " ".join(f"--missing={distinct[i]:.15g}" for i in codes)
        remark = (
            f"holds what look like missing-value codes: {listed}. To drop them, declare missing ({flags})"
        )
        if certain:
            raise ValueError(f"{table.name}: column {shown(table.columns['income'])} {remark}")
        table.warn("income", f"{remark}. They were read as income.")
    elif not logs and (highest := _below_outliers(distinct, counts)):
        table.warn(
            "income",
            f"has a few values far above {highest:.6g}, which hold much of all income. If they are typos, or "
            "codes that were deflated or converted, empty them or declare them with missing (--missing).",
        )
    if not logs and _zeros_are_absorbing(values == 0, household):
        table.warn(
            "income",
            "is zero in spells that almost never end, or that come before a household's first income. They "
            "were raised to the floor, which can dominate the result. If they mark years outside the survey "
            "or the labour force, declare them with missing (--missing=0).",
        )
    if len(values) >= 30 and len(distinct) >= 3 and (scale := _wrong_scale(table, distinct, counts, logs)):
        table.warn("income", f"runs from {distinct[0]:.6g} to {distinct[-1]:.6g}, {scale}.")


def _is_code(value: float) -> bool:
    return bool(re.fullmatch(_CODE, f"{value:.12g}"))


def _usual_codes(distinct: Array, counts: Array, logs: bool) -> tuple[list[np.intp], bool]:
    """The positions of the values that look like codes and stand out, and whether one surely is a code."""
    # A code is frequent, a whole negative number or among the largest values. Few need the pattern tried.
    candidates = (counts > 4) | (distinct < 0) & (np.floor(distinct) == distinct)
    candidates[-20:] = True
    suspects = [i for i in np.flatnonzero(candidates) if _is_code(distinct[i])]
    rest = np.delete(distinct, suspects)
    continuous = len(rest) >= _CONTINUOUS
    found = []
    certain = False
    for i in suspects if len(rest) else ():
        if distinct[i] > 0:
            repeated = counts[i] > (
                1 if distinct[i] > 999 else max(2, counts[i - 1])
            )  # 99 is a common amount
            outside = distinct[i] > rest[-1] and (repeated or distinct[i] >= min(99_990, 3 * rest[-1]))
            certain |= distinct[i] > max(3 * rest[-1], 999)
        else:  # real losses come in all sizes, and logarithms are seldom whole
            outside = rest[0] >= (1 if logs else 0)
            certain |= outside and not logs and counts[distinct < 0].sum() > 2
        # Amounts below 1,000 heap up for other reasons, as weekly wages do at the PSID's top code of 998.
        heaped = not 0 < distinct[i] < 1000 and counts[i] > 3 * np.median(counts[max(i - 10, 0) : i + 11]) + 4
        if outside or (continuous and heaped):
            found.append(i)
    return found, certain and continuous


def _far_mass_points(distinct: Array, counts: Array, logs: bool) -> list[np.intp]:
    """The positions of repeated values far above or below the rest, where there is little else."""
    first = 0 if logs else np.searchsorted(distinct, 0, side="right")
    levels = distinct if logs else np.log(distinct[first:])
    if len(levels) < _CONTINUOUS:
        return []
    tail = max(len(levels) // 100, 4)
    low, middle, high = levels[[tail, len(levels) // 2, -1 - tail]]
    above = levels > high + max(high - middle, 1)
    # A few tiny incomes are common, and the floor makes them harmless.
    below = (levels < low - max(middle - low, 2)) & (counts[first:] > counts.sum() / 500)
    far = np.flatnonzero(above | below)
    nearby = np.searchsorted(levels, levels[far] + 0.7) - np.searchsorted(levels, levels[far] - 0.7)
    return list(first + far[counts[first + far] > 2 * nearby])


def _below_outliers(distinct: Array, counts: Array) -> float | None:
    """The largest ordinary income, if the next is five times as large and the outliers move the mean."""
    half = len(distinct) // 2
    if len(distinct) >= _CONTINUOUS and counts.sum() >= 500 and distinct[half] > 0:
        upper = distinct[half:]
        totals = counts[half:] * (upper / upper[-1])
        for last in np.flatnonzero(upper[1:] / 5 > upper[:-1]):
            if totals[last + 1 :].sum() > 0.2 * totals.sum():
                return float(upper[last])
    return None


def _zeros_are_absorbing(zero: Array, household: Array) -> bool:
    """Whether spells of zero income hardly ever end, or hardly ever have an income on both sides."""
    if zero.sum() < 10:
        return False
    same = np.diff(household) == 0
    continues = same & zero[1:] & zero[:-1]
    start = np.flatnonzero(zero & ~np.append(False, continues))
    end = np.flatnonzero(zero & ~np.append(continues, False))
    income_before = np.append(False, same)[start]
    income_after = np.append(same, False)[end]
    later_zeros = (same & zero[1:]).sum()
    if later_zeros >= 10 and income_after.sum() <= 0.02 * later_zeros:
        return True
    # A spell out of work has an income on both sides. Such spells may hide the others among the short ones.
    length = end - start + 1
    history = np.bincount(household)[household[start]]
    for shortest in (2, 3):
        rows = length * ((length >= shortest) & (history >= 2 * shortest))
        if rows.sum() >= 20 and rows @ (income_before & income_after) < 0.06 * rows.sum():
            return True
    return False


def _wrong_scale(table: Table, distinct: Array, counts: Array, logs: bool) -> str | None:
    """What the column looks like, if that is not what it was said to be."""
    shares = np.linspace(0.05, 0.95, 19)
    quantiles = distinct[np.searchsorted(counts.cumsum(), shares * counts.sum())]
    low, median, high = distinct[0], quantiles[9], distinct[-1]
    interquartile = quantiles[14] - quantiles[4]
    if logs:
        if interquartile > 3 and low >= 0 and high - median > 2 * (median - low):
            return "a wide spread for logarithms. If they are levels, leave out log_income (--log-income)"
        return None
    if len(distinct) <= min(30, counts.sum() / 10):
        consecutive = not (distinct % 1).any() and (np.diff(distinct) == 1).mean() > 0.6
        round_amounts = len(distinct) >= 5 and high >= 2000 and ((distinct + 1) % 250 <= 2).all()
        if consecutive or round_amounts:
            return f"in only {len(distinct)} values, which look like brackets or ranks. {BRACKETS}"
    if 0 <= low <= high / 15 and np.abs((quantiles - low) / (high - low) - shares).max() < 0.08:
        return f"spread evenly, as ranks or percentiles are. {BRACKETS}"
    if high < 25 and (
        re.search(_LOG_NAME, plain(table.columns["income"]))
        or quantiles[3] < 0  # a fifth would be losses
        or median > max(4, 5 * interquartile)  # no incomes are so equal
        or _too_symmetric(distinct, counts * (distinct != 0))
    ):
        return "and was read as income. It looks like logarithms: set log_income (--log-income)"
    return None


def _too_symmetric(distinct: Array, counts: Array) -> bool:
    """Money is skewed to the right by about three times its relative spread, and logarithms are not."""
    mean = np.average(distinct, weights=counts)
    if mean < 1.4 or len(distinct) < _CONTINUOUS:  # incomes as multiples of their mean can have any shape
        return False
    variance, third = (np.average((distinct - mean) ** power, weights=counts) for power in (2, 3))
    return bool(third / variance**1.5 + 2 * np.sqrt(6 / counts.sum()) < 1.5 * np.sqrt(variance) / mean)


def check_codes(table: Table, role: str, values: Array) -> None:
    """Look for codes in a weight or a control, which would count as huge weights or years of school."""
    distinct = np.unique(values)
    ends = np.union1d(distinct[:40], distinct[-40:])
    suspects = ends[list(map(_is_code, ends))]
    rest = np.setdiff1d(distinct, suspects, assume_unique=True)
    # A control with few values has an effect for each, so a code does no harm there.
    if values.dtype.kind == "f" and len(rest) >= (1 if role == "weight" else FEW_NUMBERS):
        signed = rest[0] < 0 or {-2, -1, 0} <= set(ends)
        codes = suspects[(suspects > 2 * rest[-1]) | (suspects < 0) & (not signed)]
        if flags := " ".join(f"--missing {table.columns[role]}={code:.15g}" for code in codes):
            table.warn(
                role, f"holds what look like missing-value codes. Declare them with missing ({flags})."
            )


def check_ids(table: Table, income: Array, followed: Array) -> None:
    """Look for ids that are renumbered in each wave. `followed` are the rows whose household is seen next."""
    followed = followed[:: len(followed) // 50_000 + 1]
    pairs = income[np.array([followed, followed + 1])]
    pairs = np.log(pairs[:, pairs.min(axis=0) > income.min()])  # years at the floor would drown the rest
    if pairs.shape[1] >= 100 and pairs.std(axis=1).min() > 1e-9:
        correlation = np.corrcoef(pairs)[0, 1]
        if abs(correlation) <= min(0.03 + 2.5 / np.sqrt(pairs.shape[1]), 0.2):
            table.warn(
                "id",
                f"gives households whose successive incomes are uncorrelated ({correlation:.2f}), which is "
                "implausible. Check that it is not renumbered in each wave, and give id (--id) the columns "
                "that follow a household over time.",
            )
