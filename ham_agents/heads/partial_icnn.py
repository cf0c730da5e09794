"""A partially input-concave network, which can follow a function that falls steeply at an edge of the data.

Its units are numbered through four layers: hinges, logs, exponentials, and the output. The shape parameters
are the logs of the links W between units, and then one for the power of each hinge.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ham_agents.heads.activations import Activation, exponential, identity, power_hinge, soft_log
from ham_agents.heads.smooth import STEPS_A_ROUND, Data, SmoothHead
from ham_env.checks import Array
from ham_env.elementary import log

_LOGS = 3  # the width of the second layer
_EXPONENTIALS = 3  # and of the third
_POWER_RANGE = 4  # a hinge's power lies between 1 and 1 plus this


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
    STEPS = 300
    ATTEMPTS = 3
    STARTS = 3

    def initial(self, trend: Array, start: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The first log follows the trend, and the first exponential makes a power of it."""
        inputs = len(trend) - 1
        width = self.units or (2 * inputs if self._hinges_wait() else inputs // 2 + 3)
        (hinges, logs, exponentials, output), linked = _layout(width + _LOGS + _EXPONENTIALS + 1)
        weights = rng.normal(size=(output.stop, inputs + 1)) / np.sqrt(inputs)
        weights[hinges] *= 0.5
        weights[logs, 0] = 3.0
        weights[logs.start] = 10 * trend
        weights[exponentials] *= 0.3
        weights[exponentials, 0] += 2.0
        weights[exponentials.start] = weights[output] = 0.0
        links = rng.uniform(0.05, 0.15, linked.shape)
        links[exponentials.start, logs.start] = links[output, exponentials] = 1.0
        links[output, logs.start] = 0.5
        if self._hinges_wait():  # a hinge for each end of each input, with no effect yet
            weights[hinges] = np.pad(2 * np.vstack([np.eye(inputs), -np.eye(inputs)]), ((0, 0), (1, 0)))
            links[:, hinges] = 1e-25
        return weights, np.append(np.log(links[linked]), np.zeros(width))

    def _hinges_wait(self) -> bool:
        """Whether the hinges are switched off until the other units have found the broad shape.

        That saves them for the details, which only targets without noise can show. It takes two hinges for
        each concave input, so those must be few.
        """
        return self.units is None and not self.noisy and len(self.centre) - self.context <= 3

    def _pretrain(self, data: Data, rows: Array, rng: np.random.Generator) -> None:
        """Train without the hinges. Then give each link from one an effect of a third of the residuals."""
        if not self._hinges_wait():
            return
        self._train(data, 2 * STEPS_A_ROUND, rng)
        problem = self._problem(data, rows)
        _, residuals, _, deltas = problem.linearise()
        deltas /= np.linalg.norm(residuals) + 1e-100
        values = _forward(self.weights @ problem.design, self.shape)[0][0]
        layers, linked = _layout(len(values))
        target, source = np.nonzero(linked)
        from_hinge = np.flatnonzero(source < layers[0].stop)
        effects = np.linalg.norm(deltas[target[from_hinge]] * values[source[from_hinge]], axis=1)
        self.shape[from_hinge] = -np.log(3 * effects + 0.01)
        self.damping = 1e-6

    def outer(self, sums: Array, shape: Array) -> Array:
        return np.asarray(_forward(sums, shape)[0][0, -1])

    def outer_gradients(self, sums: Array, shape: Array) -> tuple[Array, Array, Array]:
        (values, gates, _), links, powers = _forward(sums, shape)
        onward = _backward(gates, links)
        deltas = onward * gates
        target, source = np.nonzero(_layout(len(sums))[1])
        in_links = deltas[target] * values[source] * links[target, source][:, None]
        hinges = values[: len(powers)]
        in_powers = (
            onward[: len(powers)]
            * hinges
            * log(-hinges)
            * (1 - 1 / powers)
            * (1 - (powers - 1) / _POWER_RANGE)
        )
        return values[-1], deltas, np.vstack([in_links, in_powers])

    def outer_expansion(self, sums: Array, slopes: Array) -> tuple[Array, Array, Array]:
        (values, gates, curvatures), links, _ = _forward(sums, self.shape)
        jacobian = slopes.copy()  # of the pre-activations, which also move with the earlier layers
        for layer in _layout(len(sums))[0][1:]:
            before = slice(layer.start)
            jacobian[:, layer] += links[layer, before] @ (jacobian[:, before] * gates[before])
        weighted = jacobian * (_backward(gates, links) * curvatures)
        return values[-1], jacobian[:, -1], np.einsum("aun,bun->abn", weighted, jacobian)


@functools.cache
def _layout(units: int) -> tuple[list[slice], Array]:
    """The units of each layer, and a matrix whose entry (k, j) says whether unit k reads unit j."""
    widths = [units - _LOGS - _EXPONENTIALS - 1, _LOGS, _EXPONENTIALS, 1]
    depth = np.repeat(np.arange(4), widths)
    edges = [0, *itertools.accumulate(widths)]
    return list(map(slice, edges, edges[1:])), depth[:, None] > depth


def _forward(sums: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Run the network on the units' affine parts, `sums`.

    Returns:
        states: Each unit's output, and its activation's first and second derivatives: (3, units, rows).
        links: The positive weights between units, of shape (units, units).
        powers: The hinges' powers, of shape (hinges, 1).
    """
    layers, linked = _layout(len(sums))
    links = np.zeros(linked.shape)
    links[linked], excess = np.split(np.exp(shape), [-layers[0].stop])
    powers = 1 + (excess / (1 + excess / _POWER_RANGE))[:, None]

    states = np.empty_like(sums, shape=(3, *sums.shape))  # unlike `np.empty`, it can be traced
    activations: list[Activation] = [
        functools.partial(power_hinge, power=powers),
        soft_log,
        exponential,
        identity,
    ]
    for layer, activation in zip(layers, activations, strict=True):
        total = sums[layer] + links[layer, : layer.start] @ states[0, : layer.start]
        states[0, layer], states[1, layer], states[2, layer] = activation(total)
    return states, links, powers


def _backward(gates: Array, links: Array) -> Array:
    """The network's derivative in each unit's output. `gates` are the activations' first derivatives."""
    onward = np.ones_like(gates)
    for layer in _layout(len(gates))[0][-2::-1]:
        after = slice(layer.stop, None)
        onward[layer] = links[after, layer].T @ (onward[after] * gates[after])
    return onward
