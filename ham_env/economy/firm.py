"""The Cobb-Douglas firm, the paper's Φ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array


@dataclass(frozen=True)
class Firm:
    """Y = L^(1-α) Π (K_k α / α_k)^α_k, with α = Σ α_k.

    The constant makes capital that is split in proportion to the α_k as productive as a single asset.
    """

    shares: tuple[float, ...]

    def output(self, capital: Array, labor: float) -> float:
        shares = np.array(self.shares)
        return float(labor ** (1 - shares.sum()) * np.prod((capital * shares.sum() / shares) ** shares))

    def prices(self, capital: Array, labor: float = 1.0) -> tuple[float, ...]:
        """The marginal products `z = (wage, *rents)`."""
        output = self.output(capital, labor)
        rents = np.array(self.shares) * output / capital
        return ((1 - sum(self.shares)) * output / float(labor), *rents.tolist())

    def demand(self, rents: Array) -> Array:
        """The capital of each kind that the firm hires, for each unit of labour, at these rents."""
        mix = np.array(self.shares) / rents
        return np.asarray(mix * self.output(mix, 1.0) ** (1 / (1 - sum(self.shares))))

    def mix(self, capital: float) -> Array:
        """A total of capital, split as the firm would split it at equal rents."""
        return np.array([capital * share / sum(self.shares) for share in self.shares])
