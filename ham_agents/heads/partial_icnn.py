"""A partially input-concave network that can follow a steep end."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ham_agents.heads.activations import exponential, power_hinge, soft_log
from ham_agents.heads.smooth import SmoothHead
from ham_env.checks import Array
from ham_env.elementary import log

LOGS, EXPONENTIALS = 3, 3
_POWERS = 4  # a hinge's power lies within this of 1


class PartialICNN(SmoothHead):
    """A network that is concave in x and free in a context c, after Amos et al. (2017).

        hₖ = σₖ(Σ over j < k of Wₖⱼ hⱼ + Aₖ(c) x + bₖ(c)), with every W positive.

    The three hidden layers' activations are -softplus(-t)^p, log softplus(t) and -exp(-t), and the output is
    linear. The last two compose to powers, so the fit can fall by orders of magnitude at an edge of the data.
    `units` is the width of the first layer. The settings are those of `SmoothHead`.

    Example::

        X = np.random.default_rng(0).uniform(1, 5, (500, 2))
        head = PartialICNN(context=1).fit(X, -1 / (X[:, 0] * X[:, 1]))
        head.predict([[2.0, 3.0]])  # about -1 / 6
    """

    kind = "partial_icnn"
    STEPS, ATTEMPTS, STARTS = 300, 3, 3

    def initial(self, trend: Array, start: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The first log follows the trend, and the first exponential makes a power of it."""
        inputs = len(trend) - 1
        hinges = self.units or (2 * inputs if self.sleeps() else inputs // 2 + 3)
        (first, logs, powers, last), linked = layout(hinges + LOGS + EXPONENTIALS + 1)
        weights = rng.normal(size=(last.stop, inputs + 1)) / np.sqrt(inputs)
        weights[first] *= 0.5
        weights[logs, 0] = 3.0
        weights[logs.start] = 10 * trend
        weights[powers] *= 0.3
        weights[powers, 0] += 2.0
        weights[powers.start] = weights[last] = 0.0
        links = rng.uniform(0.05, 0.15, linked.shape)
        links[powers.start, logs.start] = 1.0
        links[-1, logs.start], links[-1, powers] = 0.5, 1.0
        if self.sleeps():
            weights[first] = np.pad(2 * np.vstack([np.eye(inputs), -np.eye(inputs)]), ((0, 0), (1, 0)))
            links[:, first] = 1e-25
        return weights, np.append(np.log(links[linked]), np.zeros(hinges))

    def sleeps(self) -> bool:
        """With few inputs, each has a hinge for either end. Awake from the start, they would be spent on the
        broad shape, and be lost to the details, which only targets without noise can show.
        """
        return self.units is None and not self.noisy and len(self.centre) - self.context <= 3

    def wake(self, sums: Array, deltas: Array) -> None:
        """Each weight on a hinge gets an effect of a third of the residuals' size."""
        (first, *_), linked = layout(len(sums))
        to, source = np.nonzero(linked)
        asleep = np.flatnonzero(source < first.stop)
        values = _forward(sums, *unpack(self.shape, len(sums)))[0]
        effects = np.linalg.norm(deltas[to[asleep]] * values[source[asleep]], axis=1)
        self.shape[asleep] = -np.log(3 * effects + 0.01)

    def outer(self, sums: Array, shape: Array) -> Array:
        return np.asarray(_forward(sums, *unpack(shape, len(sums)))[0, -1])

    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]:
        links, powers = unpack(shape, len(sums))
        values, slopes, _ = _forward(sums, links, powers)
        onward = _backward(slopes, links)
        deltas, hinges = onward * slopes, values[: len(powers)]
        in_powers = (
            onward[: len(powers)] * hinges * log(-hinges) * (1 - 1 / powers) * (1 - (powers - 1) / _POWERS)
        )
        to, source = np.nonzero(layout(len(sums))[1])
        return (
            values[-1],
            deltas,
            np.vstack([deltas[to] * values[source] * links[to, source][:, None], in_powers]),
        )

    def outer_expansion(self, sums: Array, slopes: Array) -> tuple[Array, Array, Array]:
        links, powers = unpack(self.shape, len(sums))
        values, gates, curvatures = _forward(sums, links, powers)
        moved = slopes.copy()
        for layer in layout(len(sums))[0][1:]:
            before = slice(layer.start)
            moved[:, layer] += links[layer, before] @ (moved[:, before] * gates[before])
        bent = moved * (_backward(gates, links) * curvatures)
        return values[-1], moved[:, -1], np.einsum("aun,bun->abn", bent, moved)


@functools.cache
def layout(units: int) -> tuple[list[slice], Array]:
    """Each layer's units, and whether the unit of a row reads that of a column."""
    widths = [units - LOGS - EXPONENTIALS - 1, LOGS, EXPONENTIALS, 1]
    depth, edges = np.repeat(np.arange(4), widths), [0, *itertools.accumulate(widths)]
    return [slice(*pair) for pair in itertools.pairwise(edges)], depth[:, None] > depth


def unpack(shape: Array, units: int) -> tuple[Array, Array]:
    """The weights between units, and the first layer's powers. Logs keep them above 0 and above 1."""
    (layers, linked), links = layout(units), np.zeros((units, units))
    links[linked], excess = np.split(np.exp(shape), [-layers[0].stop])
    return links, 1 + (excess / (1 + excess / _POWERS))[:, None]


def _forward(sums: Array, links: Array, powers: Array) -> Array:
    """Each unit's output, and its activation's first and second derivatives."""
    found = np.stack([sums] * 3)
    activations: tuple[Callable[[Array], Any], ...] = (
        lambda total: power_hinge(total, powers),
        soft_log,
        exponential,
    )
    for layer, activation in zip(layout(len(sums))[0], activations, strict=False):
        total = sums[layer] + links[layer, : layer.start] @ found[0, : layer.start]
        found[0, layer], found[1, layer], found[2, layer] = activation(total)
    found[0, -1], found[1, -1], found[2, -1] = sums[-1] + links[-1, :-1] @ found[0, :-1], 1.0, 0.0
    return found


def _backward(slopes: Array, links: Array) -> Array:
    """The output's derivative in each unit's output."""
    onward = np.ones_like(slopes)
    for layer in layout(len(slopes))[0][-2::-1]:
        after = slice(layer.stop, None)
        onward[layer] = links[after, layer].T @ (onward[after] * slopes[after])
    return onward
