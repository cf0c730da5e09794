"""Points of one positive input, summed in narrow bins: their noise, and a first guess at their shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array

WIDTH, FEWEST = 0.025, 300  # a bin's width in logs, unless that would give fewer bins than this
_RESOLUTION = 1e-7  # of x, which often comes from float32


@dataclass(frozen=True)
class Bins:
    """Each bin's size, its place on a log scale, the mean and the variance of its x, and the mean of its y
    less `base`.

    `rounding` is the error in y that averaging does not remove.
    """

    count: Array
    logs: Array
    x: Array
    variance: Array
    y: Array
    base: float
    rounding: Array

    @classmethod
    def of(cls, x: Array, y: Array, shift: float) -> Bins:
        shift = min(shift, float(np.quantile(x, 0.02)))
        logs = np.log(x + shift)
        index = ((logs - logs.min()) / min(WIDTH, np.ptp(logs) / FEWEST)).astype(np.intp)
        count = np.bincount(index)
        index, count = (np.cumsum(count > 0) - 1)[index], count[count > 0]
        if len(count) < 8:
            raise ValueError(f"it takes only {len(count)} values, which are too few to show a curve")
        base = float(y[x.argmax()])
        mean, level = (np.bincount(index, values) / count for values in (x, y - base))
        some = y[:: len(y) // 5000 + 1]
        with np.errstate(over="ignore"):
            digits = np.finfo(np.float32 if (some == some.astype(np.float32)).all() else np.float64).eps
        step = np.diff(np.unique(some)).min(initial=np.ptp(y))
        rounding = float(digits) * (np.abs(level + base) + np.abs(level)) + step / 3
        variance = np.bincount(index, (x - mean[index]) ** 2) / count
        # Where y has stopped rising, as far as its digits show, there is no slope to see.
        seen = slice(max(np.flatnonzero(np.abs(level - level[-1]) > 2 * rounding).max(initial=0) + 2, 8))
        return cls(
            count[seen],
            np.log(mean + shift)[seen],
            mean[seen],
            variance[seen],
            level[seen],
            base,
            rounding[seen],
        )


def noise_in(bins: Bins, residuals: Array, slope: Array, x: Array) -> Array:
    """The standard error of each bin's y. Noise may be added to y, be added to x, or be a share of x."""
    floor = np.hypot(bins.rounding, _RESOLUTION * slope * x)
    kinds = np.array([np.ones(len(x)), slope, slope * x]) / np.sqrt(bins.count) + 1e-290
    # Each kind is at most as large as the stretch of bins that it fits most tightly allows.
    stretches = np.array_split(np.arange(len(x)), max(min(len(x) // 12, 12), 1))
    with np.errstate(over="ignore"):
        ratios = np.abs(residuals) / kinds
    kinds *= 1.5 * np.min([np.median(ratios[:, rows], axis=1) for rows in stretches], axis=0)[:, None]
    for _ in range(12):  # maximum likelihood, with tails like those of Student's t
        noise = np.hypot.reduce([floor, *kinds])
        shares, squares = (kinds / noise) ** 2, np.minimum(np.abs(residuals / noise), 1e6) ** 2
        kinds *= np.sqrt(shares @ (9 * squares / (8 + squares)) / (shares.sum(axis=1) + 1e-300))[:, None]
    noise = np.hypot.reduce([floor, *kinds])
    return np.asarray(np.hypot(noise, residuals / 4))  # and an outlier does not decide the fit


def first_guess(x: Array, y: Array) -> tuple[float, float, float]:
    """`level`, `power` and `shift` such that log(dy/dx) is near `level - power * log(x + shift)`."""
    order = np.argsort(x)
    x, y = x[order], y[order] - y[order[-1]]
    if x[-1] < (1 + 1e-4) * x[0]:
        raise ValueError("it varies too little to fit a curve")
    noise = 1.05 * np.median(np.abs(y[2:] - 2 * y[1:-1] + y[:-2])) / 1.65
    for groups in (40, 12, 4):
        edges = np.append(np.geomspace(x[0], x[-1], groups + 1)[:-1], np.quantile(x, [0.25, 0.5, 0.75]))
        starts = np.unique(np.searchsorted(x, edges))
        count = np.diff(np.append(starts, len(x)))
        middle, height = (np.add.reduceat(values, starts) / count for values in (x, y))
        rise, error = np.diff(height), noise * np.sqrt(1 / count[1:] + 1 / count[:-1])
        clear = rise > 3 * error
        if clear.sum() >= 6:
            break
    if clear.sum() < 2 or clear.sum() < (rise < -3 * error).sum():
        raise ValueError("they do not rise with it by more than their noise")
    chords = np.log(rise[clear] / np.diff(middle)[clear])
    weights = 1 / np.hypot(error[clear] / rise[clear], 0.05)

    def line(shift: float) -> tuple[float, float, float, float]:
        logs = np.log(middle + shift)
        design = np.column_stack([weights, -weights * ((logs[1:] + logs[:-1]) / 2)[clear]])
        level, power = np.linalg.lstsq(design, weights * chords, rcond=None)[0]
        return float(np.sum((design @ [level, power] - weights * chords) ** 2)), level, power, shift

    widest = 3 * float(middle[1:][clear][-1])
    return min(map(line, [0.0, *np.geomspace(x[0], widest, 40 if clear.sum() > 2 else 0)]))[1:]
