"""Least squares over the negatives of input convex neural networks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ham_agents.heads import network
from ham_agents.heads.base import Expansion, Head
from ham_agents.heads.marquardt import Marquardt
from ham_agents.heads.max_affine import MAX_PLANES, MaxAffine
from ham_agents.heads.planes import Planes
from ham_env import checks
from ham_env.checks import Array

MAX_WEIGHTS = 10_000
_SHARPNESS = {"softplus": 1.0, "relu": math.inf}


class ICNN(Head):
    """Minus an input convex neural network, in PyTorch: concave whatever its weights.

        hₖ₊₁ = activation(Wₖ hₖ + Uₖ x + bₖ) with Wₖ ≥ 0, and f(x) = -(W h + U x + b) in the last layer.

    The network is that of Amos et al. (2017). It needs the `torch` extra.

    Args:
        hidden: The widths of the hidden layers. By default `(inputs + 8, 8)`.
        activation: "softplus", or the paper's "relu", which fits smooth functions far less well.
        steps: Levenberg-Marquardt steps in a fit from scratch.
        warm_steps: Steps in a fit that starts from the last.
        device: A PyTorch device that has float64.
        settings: Those of every `Head`.

    Example::

        X = np.random.default_rng(0).uniform(1, 5, (200, 2))
        head = ICNN(steps=50).fit(X, np.log(X).sum(axis=1))
        head.predict([[2.0, 3.0]])  # about log 6
    """

    kind = "icnn"

    def __init__(
        self,
        hidden: Sequence[int] | None = None,
        activation: str = "softplus",
        steps: int = 150,
        warm_steps: int = 20,
        device: str = "cpu",
        **settings: Any,
    ) -> None:
        super().__init__(**settings)
        self.hidden = (
            None if hidden is None else [checks.integer("hidden", width, 1, 1024) for width in hidden]
        )
        self.activation = checks.choice("activation", activation, _SHARPNESS)
        self.steps = checks.integer("steps", steps, 1, 10**6)
        self.warm_steps = checks.integer("warm_steps", warm_steps, 1, 10**6)
        try:
            self.device = torch.zeros(1, dtype=torch.float64, device=device).device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(
                f"device must be one that PyTorch can use here, got {device!r}: {error}"
            ) from error
        self.sharpness = _SHARPNESS[activation]
        self.kinked = activation == "relu"
        self.layers: list[Tensor] = []
        self._damping = 1e-2

    def value(self, X: Array) -> Array:
        parts = [
            network.forward(self.layers, part, self.sharpness)[0] for part in self._tensor(X).split(4096)
        ]
        return np.asarray(np.minimum(-torch.cat(parts).cpu().numpy(), self._ceiling))

    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        sharpness = 1 / max(smoothing, 1e-12) if self.kinked else self.sharpness
        value, gradient, hessian = (
            -t.cpu().numpy() for t in network.expand(self.layers, self._tensor(X), last, sharpness)
        )
        capped = value > self._ceiling
        value[capped], gradient[capped], hessian[capped] = self._ceiling, 0.0, 0.0
        return value, gradient, hessian

    def arrays(self) -> dict[str, Array]:
        return {f"layer{index}": layer.cpu().numpy() for index, layer in enumerate(self.layers)}

    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        layers = [checks.array("a layer", arrays[f"layer{index}"], 2) for index in range(len(arrays))]
        inputs, width = layers[0].shape[1] - 1, 0
        for layer in layers:
            if layer.shape[1] != width + inputs + 1 or (layer[:, :width] < 0).any():
                raise ValueError("the layers are not those of an input convex network")
            width = len(layer)
        self.layers, self.inputs = [self._tensor(layer) for layer in layers], inputs

    @classmethod
    def from_planes(cls, planes: Planes) -> ICNN:
        """The paper's lemma: K planes are exactly a ReLU network of K layers, each of one unit.

        With g_k the negated planes, layer k holds max(g_1, ..., g_k+1) - g_k+1, and the last adds g_K back.
        """
        negated = -np.column_stack([planes.slopes, planes.intercepts])
        rows = negated - np.vstack([negated[1:], np.zeros_like(negated[0])])
        head = cls(hidden=[1] * (len(rows) - 1), activation="relu")
        head.set_arrays({f"layer{k}": np.append([1.0] if k else [], row)[None] for k, row in enumerate(rows)})
        return head

    def to_planes(self) -> MaxAffine:
        """The lemma's converse, for a ReLU network whose layers have one unit each."""
        inputs = self._fitted_inputs()
        first, *later = self.arrays().values()
        if self.activation != "relu" or any(len(layer) > 1 for layer in (first, *later)):
            raise ValueError(
                f"only a ReLU network of width 1 is a set of planes, got {self.describe()['settings']}"
            )
        negated = first
        for layer in later:  # ReLU adds the plane 0 to a maximum of planes
            negated = layer[0, 0] * np.vstack([negated, np.zeros(inputs + 1)]) + layer[:, 1:]
        if self.bounds[1] is not None:
            negated = np.vstack([negated, np.append(np.zeros(inputs), -self._ceiling)])
        head = MaxAffine(min(len(negated), MAX_PLANES))
        head.set_arrays({"slopes": -negated[:, :-1], "intercepts": -negated[:, -1]})
        return head

    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        inputs, y = X.shape[1], -np.clip(y, self._floor, self._ceiling)
        centre, level = weights @ X / len(y), weights @ y / len(y)
        scale, size = (
            np.sqrt(weights @ (X - centre) ** 2 / len(y)),
            math.sqrt(weights @ (y - level) ** 2 / len(y)),
        )
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, 1.0)
        shift, factor = self._tensor(centre), self._tensor(scale)
        rng = np.random.default_rng(self.seed)
        warm = warm and bool(self.layers[-1][0, :-1].any())  # a constant has learned nothing
        layers = (
            _compose(self.layers, factor, shift, 1 / (size or 1), -level / (size or 1))
            if warm
            else self._random(inputs, rng)
        )

        if size > 0:
            limit = None if self.lipschitz is None else self.lipschitz * factor / size
            solver = Marquardt(
                layers, self._signs(layers, inputs), self.sharpness, limit, self._damping if warm else 1e-2
            )
            data = [self._tensor(array) for array in ((X - centre) / scale, (y - level) / size, weights)]
            _train(solver, data, self.warm_steps if warm else self.steps, rng)
            layers, self._damping = solver.layers, min(solver.damping, 1e-2)
        self.layers = _compose(layers, 1 / factor, -shift / factor, size, level)

        if self.lipschitz is not None:  # the penalty leaves a small excess
            shrink = min(1.0, self.lipschitz / (float(network.steepest(self.layers, inputs).max()) + 1e-300))
            self.layers[-1] *= shrink
            self.layers[-1][0, -1] += (1 - shrink) * level
        if self.bounds[0] is not None:
            self.layers[-1][0, -1] -= max(self._floor - self.value(X).min(), 0.0)

    def _random(self, inputs: int, rng: np.random.Generator) -> list[Tensor]:
        widths = [0, *([inputs + 8, 8] if self.hidden is None else self.hidden), 1]
        shapes = [(after, before + inputs + 1) for before, after in itertools.pairwise(widths)]
        checks.integer(
            "the number of weights that hidden implies", sum(map(math.prod, shapes)), 1, MAX_WEIGHTS
        )
        layers = [rng.normal(size=shape) / math.sqrt(inputs) for shape in shapes]
        for layer, before in zip(layers, widths, strict=False):
            layer[:, :before] = rng.uniform(0.1, 1.0, (len(layer), before)) / max(before, 1)
        return [self._tensor(layer) for layer in layers]

    def _signs(self, layers: list[Tensor], inputs: int) -> list[Tensor]:
        direct = np.zeros(inputs + 1)
        direct[self.increasing], direct[self.decreasing] = -1.0, 1.0  # the network is the fit's negative
        rows = [np.append(np.ones(layer.shape[1] - inputs - 1), direct) for layer in layers]
        return [self._tensor(np.tile(row, (len(layer), 1))) for row, layer in zip(rows, layers, strict=True)]

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=self.device)


def _train(solver: Marquardt, data: list[Tensor], steps: int, rng: np.random.Generator) -> None:
    """Minibatches of a few rows for each weight are enough. The last steps see every row."""
    size, batch = len(data[0]), max(2000, 4 * sum(layer.numel() for layer in solver.layers))
    for remaining in range(steps, 0, -1):
        if size > batch and remaining > max(1, steps // 50):
            rows = torch.as_tensor(rng.choice(size, batch, replace=False))
            solver.step(*(tensor[rows] for tensor in data))
        elif solver.step(*data) == 0:
            break


def _compose(layers: list[Tensor], factor: Tensor, shift: Tensor, gain: float, offset: float) -> list[Tensor]:
    """The layers of x ↦ gain * network(factor * x + shift) + offset."""
    composed = [layer.clone() for layer in layers]
    for layer in composed:
        direct = layer[:, -1 - len(shift) : -1]
        layer[:, -1] += direct @ shift
        direct *= factor
    composed[-1] *= gain
    composed[-1][0, -1] += offset
    return composed
