"""Levenberg-Marquardt for an input convex network.

These networks are small and their targets precise, where Gauss-Newton steps gain digits that gradient
descent would take hours to find.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ham_agents.heads import network

_CHUNK = 8192


@dataclass
class Marquardt:
    """Weights with a required sign are stored as square roots, so that no step can break a constraint."""

    layers: list[Tensor]
    signs: list[Tensor]  # like the layers: 1 or -1 where a weight must have that sign, else 0
    sharpness: float
    limit: Tensor | None  # on each partial derivative
    damping: float = 1e-2

    def __post_init__(self) -> None:
        self._sign, flat = (
            torch.cat([part.ravel() for part in parts]) for parts in (self.signs, self.layers)
        )
        self._raw = torch.where(
            self._sign == 0, flat, flat.abs().sqrt().clamp(min=1e-5)
        )  # 0 could never move
        self.layers = self._unpack(self._raw)

    def step(self, x: Tensor, y: Tensor, weights: Tensor) -> float:
        """One step on these rows. Returns the share of the loss that it removed."""
        size = len(self._raw)
        curvature, descent, loss = x.new_zeros(size, size), x.new_zeros(size), 0.0
        chain_rule = torch.where(self._sign == 0, 1.0, 2 * self._sign * self._raw)
        roots = (weights / weights.sum()).sqrt()
        for rows, targets, root in zip(x.split(_CHUNK), y.split(_CHUNK), roots.split(_CHUNK), strict=True):
            output, inputs, sums = network.forward(self.layers, rows, self.sharpness)
            deltas = network.backward(self.layers, sums, output, self.sharpness)
            blocks = [
                (d * root[:, None])[:, :, None] * i[:, None, :] for d, i in zip(deltas, inputs, strict=True)
            ]
            jacobian, residuals = (
                torch.cat([block.flatten(1) for block in blocks], 1),
                root * (targets - output),
            )
            curvature += jacobian.T @ jacobian
            descent += residuals @ jacobian
            loss += float(residuals @ residuals)
        # The square's own curvature, which Gauss-Newton omits, slows a weight as it approaches 0.
        second_order = (-2 * self._sign * descent).clamp(min=0)
        curvature, descent = (
            chain_rule[:, None] * curvature * chain_rule + torch.diag(second_order),
            chain_rule * descent,
        )
        if self.limit is not None:
            excess, jacobian = self._excess(self._raw), torch.func.jacrev(self._excess)(self._raw)
            curvature, descent, loss = (
                curvature + jacobian.T @ jacobian,
                descent - excess @ jacobian,
                loss + float(excess @ excess),
            )

        for _ in range(12):
            factor, failed = torch.linalg.cholesky_ex(curvature + self.damping * torch.eye(size).to(x))
            if not failed:
                raw = self._raw + torch.cholesky_solve(descent[:, None], factor)[:, 0]
                residuals = roots * (y - network.forward(self._unpack(raw), x, self.sharpness)[0])
                trial = float(residuals @ residuals + self._excess(raw).square().sum())
                if trial < loss:
                    self._raw, self.layers, self.damping = (
                        raw,
                        self._unpack(raw),
                        max(self.damping / 3, 1e-14),
                    )
                    return 1 - trial / loss
            self.damping = min(3 * self.damping, 1e3)
        return 0.0

    def _excess(self, raw: Tensor) -> Tensor:
        """A penalty for slopes that may pass the limit."""
        if self.limit is None:
            return raw[:0]
        return torch.relu(network.steepest(self._unpack(raw), len(self.limit)) - self.limit).ravel()

    def _unpack(self, raw: Tensor) -> list[Tensor]:
        flat = torch.where(self._sign == 0, raw, self._sign * raw**2)
        parts = flat.split([sign.numel() for sign in self.signs])
        return [part.view(sign.shape) for part, sign in zip(parts, self.signs, strict=True)]
