"""Least squares over the negatives of input convex neural networks (Amos et al., 2017).

`ICNN` is the head, `forward` evaluates its network, and `_Marquardt` trains it.

A layer is one matrix `[W | U | b]`, which maps the previous layer's output, the input x and 1 to its
pre-activations. The network is convex in x because W ≥ 0 and the activation is convex and increasing. The
last layer has one unit and no activation. `sharpness` is softplus's: 1 is plain, and infinity is ReLU.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ham_agents.heads.base import Expansion, Head, mean_and_spread
from ham_agents.heads.max_affine import MAX_PLANES, MaxAffine
from ham_agents.heads.planes import Planes
from ham_env import checks
from ham_env.checks import Array

MAX_WEIGHTS = 10_000
_SHARPNESS = {"softplus": 1.0, "relu": math.inf}
_FIRST_DAMPING = 1e-2
_CHUNK = 8192  # the most rows whose Jacobian is held at once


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
        self._damping = _FIRST_DAMPING

    def value(self, X: Array) -> Array:
        parts = [forward(self.layers, part, self.sharpness)[0] for part in self._tensor(X).split(4096)]
        return np.asarray(np.minimum(-torch.cat(parts).cpu().numpy(), self._ceiling))

    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        sharpness = 1 / max(smoothing, 1e-12) if self.kinked else self.sharpness
        output, _, sums = forward(self.layers, self._tensor(X), sharpness)
        deltas = _backward(self.layers, sums, output, sharpness)
        # The derivatives of each layer's pre-activations in turn, of shape (rows, last, units).
        free = slice(-1 - last, -1)
        jacobian = self.layers[0][:, free].T.expand(len(X), -1, -1)
        curvature = output.new_zeros(len(X), last, last)
        for total, delta, layer in zip(sums, deltas, self.layers[1:], strict=False):
            gates = _gate(total, sharpness)
            curvature += (jacobian * (sharpness * delta * (1 - gates))[:, None]) @ jacobian.mT
            jacobian = (jacobian * gates[:, None]) @ layer[:, : total.shape[1]].T + layer[:, free].T
        value, gradient, hessian = (-each.cpu().numpy() for each in (output, jacobian[:, :, 0], curvature))
        capped = value > self._ceiling
        gradient[capped] = hessian[capped] = 0.0
        return np.minimum(value, self._ceiling), gradient, hessian

    def arrays(self) -> dict[str, Array]:
        return {f"layer{index}": layer.cpu().numpy() for index, layer in enumerate(self.layers)}

    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        layers = [checks.array("a layer", arrays[f"layer{index}"], 2) for index in range(len(arrays))]
        inputs = layers[0].shape[1] - 1
        width = 0  # of the previous layer
        for layer in layers:
            if layer.shape[1] != width + inputs + 1 or (layer[:, :width] < 0).any():
                raise ValueError("the layers are not those of an input convex network")
            width = len(layer)
        self.layers = list(map(self._tensor, layers))
        self.inputs = inputs

    @classmethod
    def from_planes(cls, planes: Planes) -> ICNN:
        """The paper's lemma: K planes are exactly a ReLU network of K layers, each of one unit.

        With g_k the negated planes, layer k holds max(g_1, ..., g_k+1) - g_k+1, and the last adds g_K back.
        """
        negated = -np.column_stack([planes.slopes, planes.intercepts])
        rows = -np.diff(negated, axis=0, append=0.0)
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
        """Train on standardised data, and then fold the units into the layers."""
        inputs = X.shape[1]
        y = -np.clip(y, self._floor, self._ceiling)  # the network is the fit's negative
        centre, scale = mean_and_spread(X, weights)
        scale[scale == 0] = 1.0
        level, size = mean_and_spread(y, weights)
        shift, factor = self._tensor(centre), self._tensor(scale)
        rng = np.random.default_rng(self.seed)
        if warm and size and self.layers[-1][0, :-1].any():  # a constant fit has learned nothing
            layers = _compose(self.layers, factor, shift, 1 / size, -level / size)
            steps = self.warm_steps
        else:
            layers = self._random_layers(inputs, rng)
            steps = self.steps
            self._damping = _FIRST_DAMPING

        if size:
            limit = None if self.lipschitz is None else self.lipschitz * factor / size
            solver = _Marquardt(layers, self._signs(layers, inputs), self.sharpness, limit, self._damping)
            solver.train(
                list(map(self._tensor, ((X - centre) / scale, (y - level) / size, weights))), steps, rng
            )
            layers = solver.layers
            self._damping = min(solver.damping, _FIRST_DAMPING)
        self.layers = _compose(layers, 1 / factor, -shift / factor, size, level)

        if self.lipschitz is not None:  # the penalty leaves a small excess
            shrink = min(1.0, self.lipschitz / (float(_steepest(self.layers, inputs).max()) + 1e-300))
            self.layers[-1] *= shrink
            self.layers[-1][0, -1] += (1 - shrink) * level
        if self.bounds[0] is not None:
            self.layers[-1][0, -1] -= max(self._floor - self.value(X).min(), 0.0)

    def _random_layers(self, inputs: int, rng: np.random.Generator) -> list[Tensor]:
        widths = [0, *([inputs + 8, 8] if self.hidden is None else self.hidden), 1]
        shapes = [(after, before + inputs + 1) for before, after in itertools.pairwise(widths)]
        count = sum(map(math.prod, shapes))
        checks.integer("the number of weights that hidden implies", count, 1, MAX_WEIGHTS)
        layers = [rng.normal(size=shape) / math.sqrt(inputs) for shape in shapes]
        for layer, before in zip(layers, widths, strict=False):
            layer[:, :before] = rng.uniform(0.1, 1.0, (len(layer), before)) / max(before, 1)
        return list(map(self._tensor, layers))

    def _signs(self, layers: list[Tensor], inputs: int) -> Tensor:
        """For every weight of the flattened layers: 1 or -1 if it must have that sign, and otherwise 0."""
        signs = list(map(torch.ones_like, layers))
        for sign in signs:
            direct = sign[:, -1 - inputs :]
            direct[:] = 0.0
            direct[:, self.increasing] = -1.0  # the network is the fit's negative
            direct[:, self.decreasing] = 1.0
        return parameters_to_vector(signs)

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=self.device)


def forward(layers: list[Tensor], x: Tensor, sharpness: float) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """The output at each row of `x`, each layer's inputs, and each hidden layer's pre-activations."""
    direct = torch.nn.functional.pad(x, (0, 1), value=1.0)  # x and 1, which every layer reads
    inputs = [direct]
    sums = []
    for layer in layers[:-1]:
        total = inputs[-1] @ layer.T
        active = (
            total.relu() if math.isinf(sharpness) else torch.nn.functional.softplus(total, sharpness, 35.0)
        )
        sums.append(total)
        inputs.append(torch.cat([active, direct], 1))
    return inputs[-1] @ layers[-1][0], inputs, sums


def _gate(total: Tensor, sharpness: float) -> Tensor:
    """The activation's derivative at these pre-activations."""
    return total > 0 if math.isinf(sharpness) else torch.sigmoid(sharpness * total)


def _backward(layers: list[Tensor], sums: list[Tensor], output: Tensor, sharpness: float) -> list[Tensor]:
    """For each layer, the output's derivatives in its pre-activations, of shape (rows, units)."""
    deltas = [torch.ones_like(output)[:, None]]
    for total, layer in zip(reversed(sums), reversed(layers), strict=False):
        deltas.insert(0, deltas[0] @ layer[:, : total.shape[1]] * _gate(total, sharpness))
    return deltas


def _steepest(layers: list[Tensor], inputs: int) -> Tensor:
    """Bounds on how fast the output can fall and rise in each input, of shape (2, inputs).

    They hold everywhere, because the activation's derivative lies between 0 and 1.
    """
    low = high = layers[0][:, :-1]
    for layer in layers[1:]:
        onward, direct, _ = layer.tensor_split([-1 - inputs, -1], 1)
        low = onward @ low.clamp(max=0) + direct
        high = onward @ high.clamp(min=0) + direct
    return torch.cat([-low, high])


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


@dataclass
class _Marquardt:
    """Levenberg-Marquardt for the network's weights.

    These networks are small and their targets precise, so Gauss-Newton steps gain digits that gradient
    descent would take hours to find. The parameters, `raw`, are the weights themselves or, where a weight
    must have a sign, its square root. So no step can break convexity or monotonicity.
    """

    layers: list[Tensor]
    signs: Tensor  # see `ICNN._signs`
    sharpness: float
    limit: Tensor | None  # on the size of each partial derivative
    damping: float

    def train(self, data: list[Tensor], steps: int, rng: np.random.Generator) -> None:
        """Move `layers` toward `data`, which holds the inputs, the targets and the rows' weights.

        A minibatch of a few rows for each parameter is enough. The last steps see every row.
        """
        flat = parameters_to_vector(self.layers)
        self.raw = torch.where(self.signs == 0, flat, flat.abs().sqrt().clamp(min=1e-5))  # 0 could never move
        self.layers = self._layers_of(self.raw)
        size = len(data[0])
        batch = max(2000, 4 * len(flat))
        for remaining in range(steps, 0, -1):
            if size > batch and remaining > max(1, steps // 50):
                rows = rng.choice(size, batch, replace=False)
                self._step(*(tensor[rows] for tensor in data))
            elif not self._step(*data):
                break

    def _step(self, x: Tensor, y: Tensor, weights: Tensor) -> bool:
        """Raise the damping until a step lowers the loss on these rows. Returns whether one did."""
        roots = (weights / weights.sum()).sqrt()
        curvature, descent, loss = self._normal_equations(x, y, roots)
        for _ in range(12):
            factor, failed = torch.linalg.cholesky_ex(
                curvature + self.damping * torch.eye(len(descent)).to(x)
            )
            if not failed:
                raw = self.raw + torch.cholesky_solve(descent[:, None], factor)[:, 0]
                layers = self._layers_of(raw)
                residuals = roots * (y - forward(layers, x, self.sharpness)[0])
                if residuals @ residuals + self._excess(raw).square().sum() < loss:
                    self.raw = raw
                    self.layers = layers
                    self.damping = max(self.damping / 3, 1e-14)
                    return True
            self.damping = min(3 * self.damping, 1e3)
        return False

    def _normal_equations(self, x: Tensor, y: Tensor, roots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """JᵀJ, Jᵀr and the loss rᵀr, where J is the Jacobian in `raw`. Rows are multiplied by `roots`."""
        curvature: Any = 0.0
        descent: Any = 0.0
        loss: Any = 0.0
        for rows, targets, root in zip(x.split(_CHUNK), y.split(_CHUNK), roots.split(_CHUNK), strict=True):
            output, inputs, sums = forward(self.layers, rows, self.sharpness)
            deltas = _backward(self.layers, sums, output, self.sharpness)
            blocks = [
                ((delta * root[:, None])[:, :, None] * read[:, None]).flatten(1)
                for delta, read in zip(deltas, inputs, strict=True)
            ]
            jacobian = torch.cat(blocks, 1)
            residuals = root * (targets - output)
            curvature += jacobian.T @ jacobian
            descent += residuals @ jacobian
            loss += residuals @ residuals

        # From the weights to `raw`. The square's second derivative, which Gauss-Newton omits, slows a weight
        # as it approaches 0.
        chain_rule = torch.where(self.signs == 0, 1.0, 2 * self.signs * self.raw)
        second_order = (-2 * self.signs * descent).clamp(min=0)
        curvature = chain_rule[:, None] * curvature * chain_rule + torch.diag(second_order)
        descent *= chain_rule
        if self.limit is not None:
            excess = self._excess(self.raw)
            jacobian = torch.func.jacrev(self._excess)(self.raw)
            curvature += jacobian.T @ jacobian
            descent -= excess @ jacobian
            loss += excess @ excess
        return curvature, descent, loss

    def _excess(self, raw: Tensor) -> Tensor:
        """How far the bounds on the slopes pass the limit. The loss includes its square, as a penalty."""
        if self.limit is None:
            return raw[:0]
        return torch.relu(_steepest(self._layers_of(raw), len(self.limit)) - self.limit).ravel()

    def _layers_of(self, raw: Tensor) -> list[Tensor]:
        flat = torch.where(self.signs == 0, raw, self.signs * raw**2)
        parts = flat.split([layer.numel() for layer in self.layers])
        return list(map(Tensor.view_as, parts, self.layers))
