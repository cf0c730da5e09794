"""Maximising over savings in TorchScript, with a fixed number of steps."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ham_agents.cfqi.support import Support


class SupportModule(nn.Module):
    """`Support.clip`, with one of the `supports` for each row's label. None supports everything."""

    def __init__(self, supports: Sequence[Support | None]) -> None:
        super().__init__()
        everywhere = np.array([[0.0, 1.0], [-1e300, -1e300], [1e300, 1e300]])
        tables = [everywhere if each is None else each.table for each in supports]
        knots = np.union1d(np.concatenate([table[0] for table in tables]), everywhere[0])
        self.knots = nn.Buffer(torch.tensor(knots))
        sides = [[np.interp(knots, table[0], table[side]) for table in tables] for side in (1, 2)]
        self.sides = nn.Buffer(torch.tensor(np.array(sides)))

    def forward(self, label: Tensor, cash: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        node, share = bracket(self.knots, cash)
        ends = torch.lerp(self.sides[:, label, node], self.sides[:, label, node + 1], share).clamp(low, high)
        return ends[0], ends[1]


class Ellipsoid(nn.Module):
    """The best savings whose total lies in [low, high], from `gradient(context, savings)` of a concave Q.

    With one asset, the ellipsoid method is bisection.
    """

    def __init__(self, gradient: nn.Module, assets: int) -> None:
        super().__init__()
        self.gradient, self.assets = gradient, assets
        self.cuts = 40 if assets == 1 else math.ceil(2 * assets * (assets + 1) * math.log(1e6))

    def forward(self, context: Tensor, low: Tensor, high: Tensor) -> Tensor:
        d = self.assets
        centre = ((low + high) / (2 * d))[:, None].repeat(1, d)
        identity = torch.eye(d, dtype=low.dtype, device=low.device)
        axes = ((high - low) / 2 if d == 1 else high)[:, None, None] * identity
        for _ in range(self.cuts):
            gradient = self.gradient(context, centre)
            if d > 1:  # outside the budget set, cut along the violated constraint
                least, which = centre.min(1, keepdim=True)
                gradient = torch.where(least < 0, identity[which[:, 0]], gradient)
                total = centre.sum(1, keepdim=True)
                gradient = torch.where(
                    total > high[:, None], -1.0, torch.where(total < low[:, None], 1.0, gradient)
                )
            direction = nn.functional.normalize(gradient[:, None, :] @ axes, dim=2, eps=1e-300)
            step = axes @ direction.transpose(1, 2)
            centre = centre + step[:, :, 0] / (d + 1)
            stretch = d / math.sqrt(d * d - 1) if d > 1 else 1.0
            axes = stretch * axes + (d / (d + 1) - stretch) * step @ direction
        return centre.clamp(min=0) if d > 1 else centre


def bracket(grid: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """For each point, the node below it and the weight that linear interpolation gives the node above."""
    node = (torch.searchsorted(grid, points.contiguous()) - 1).clamp(0, grid.shape[0] - 2)
    return node, ((points - grid[node]) / (grid[node + 1] - grid[node])).clamp(0, 1)
