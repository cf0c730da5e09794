"""The inner loops of `partition`. Each writes into arrays that its caller allocated."""

from __future__ import annotations

from ham_agents.heads.planes import heights
from ham_env.checks import Array
from ham_env.jit import kernel


@kernel
def add_moments(
    inputs: Array,
    residuals: Array,
    weights: Array,
    labels: Array,
    mass: Array,
    means: Array,
    scatter: Array,
    curvature: Array,
    offset: Array,
) -> None:
    """Two passes, because cells are thin and far from the origin, where raw moments would cancel."""
    width = len(inputs)
    for i in range(len(labels)):
        k = labels[i]
        mass[k] += weights[i]
        means[k, width] += weights[i] * residuals[i]
        for a in range(width):
            means[k, a] += weights[i] * inputs[a, i]
    for k in range(len(mass)):
        for a in range(width + 1):
            means[k, a] /= mass[k] + 1e-300
    for i in range(len(labels)):
        k = labels[i]
        for a in range(width):
            offset[a] = inputs[a, i] - means[k, a]
        for a in range(width):
            scatter[k, a, width] += weights[i] * offset[a] * residuals[i]
            for b in range(width):
                product = weights[i] * offset[a] * offset[b]
                scatter[k, a, b] += product
                curvature[k, a, b] += product * residuals[i]


@kernel
def refit(
    planes: Array, means: Array, scatter: Array, least: Array, most: Array, system: Array, at_bound: Array
) -> None:
    """Solve each cell's normal equations, with slopes that would leave their limits held at them.

    A slope that the points leave undetermined stays as it is.
    """
    width = len(least)
    for k in range(len(planes)):
        for a in range(width):
            at_bound[a] = 0.0
        again = True
        while again:
            for a in range(width):
                for b in range(width + 1):
                    system[a, b] = 0.0 if at_bound[a] else scatter[k, a, b]
                system[a, a] = system[a, a] * (1 + 1e-12) + 1e-30
                if at_bound[a]:
                    system[a, a], system[a, width] = (
                        1.0,
                        (most[a] if at_bound[a] > 0 else least[a]) - planes[k, a],
                    )
            for a in range(width):  # Gauss-Jordan: positive definite, so it needs no pivoting
                for b in range(width):
                    factor = 0.0 if b == a else system[b, a] / system[a, a]
                    for c in range(width + 1):
                        system[b, c] -= factor * system[a, c]
            again = False
            for a in range(width):
                slope = planes[k, a] + system[a, width] / system[a, a]
                if not at_bound[a] and (slope < least[a] or slope > most[a]):
                    at_bound[a], again = (1.0 if slope > most[a] else -1.0), True
        planes[k, width] += means[k, width]
        for a in range(width):
            change = system[a, width] / system[a, a]
            planes[k, a] += change
            planes[k, width] -= change * means[k, a]


@kernel
def add_gains(
    inputs: Array,
    y: Array,
    weights: Array,
    residuals: Array,
    labels: Array,
    pairs: Array,
    gains: Array,
    work: Array,
) -> None:
    """By how much the loss falls if plane k is replaced by its pair, with the effect on other cells."""
    for start in range(0, len(y), work.shape[1]):
        block = slice(start, start + work.shape[1])
        target, weight, before, label, first, second = (
            y[block],
            weights[block],
            residuals[block],
            labels[block],
            work[0],
            work[1],
        )
        for k in range(len(gains)):
            heights(inputs, start, len(target), pairs[2 * k], first)
            heights(inputs, start, len(target), pairs[2 * k + 1], second)
            for i in range(len(target)):
                after = target[i] - (first[i] if first[i] < second[i] else second[i])
                if after > before[i] or label[i] == k:
                    gains[k] += weight[i] * (before[i] ** 2 - after**2)
