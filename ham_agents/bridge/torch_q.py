"""The greedy policy of the paper's heads, or of a utility of spending, as TorchScript modules."""

import numpy as np
import torch
from torch import Tensor, nn

from ham_agents.bridge.torch_budget import BudgetModule
from ham_agents.bridge.torch_search import Ellipsoid, SupportModule, bracket
from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.q_function import LearnedQ, Piece
from ham_agents.cfqi.support import Support
from ham_agents.heads import network
from ham_agents.heads.base import Head
from ham_agents.heads.icnn import ICNN
from ham_agents.heads.planes import Planes
from ham_env.economy.budget import best_portfolio
from ham_env.economy.utility import LEAST_CONSUMPTION, Separable
from ham_env.household.best_response import EulerQ

# Each head module returns the gradient in its `last` inputs, which is all that maximising needs.


class PlanesModule(nn.Module):
    """The gradient of a minimum of affine functions."""

    def __init__(self, head: Planes) -> None:
        super().__init__()
        self.slopes, self.intercepts = (
            nn.Buffer(torch.tensor(head.slopes)),
            nn.Buffer(torch.tensor(head.intercepts)),
        )

    def forward(self, x: Tensor, last: int) -> Tensor:
        return self.slopes[(x @ self.slopes.T + self.intercepts).argmin(1)][:, -last:]


class NetworkModule(nn.Module):
    """The gradient of an ICNN head."""

    shapes: list[list[int]]

    def __init__(self, head: ICNN) -> None:
        super().__init__()
        self.weights = nn.Buffer(torch.cat([layer.cpu().ravel() for layer in head.layers]))
        self.shapes, self.sharpness = [list(layer.shape) for layer in head.layers], head.sharpness

    def forward(self, x: Tensor, last: int) -> Tensor:
        parts = self.weights.split([shape[0] * shape[1] for shape in self.shapes])
        layers = [parts[index].view(shape) for index, shape in enumerate(self.shapes)]
        return -network.gradient(layers, x, last, self.sharpness)[1]


class KnownModule(nn.Module):
    """The derivative in savings of a known CRRA reward."""

    def __init__(self, reward: KnownReward) -> None:
        super().__init__()
        self.income: float = reward.budget.cash([0.0], reward.labor) + reward.utility.home_production
        self.gross, self.cost = reward.budget.returns[0], reward.budget.cost[0]
        self.aversion, self.unit, self.least = (
            reward.utility.risk_aversion,
            reward.utility.unit,
            LEAST_CONSUMPTION,
        )

    def forward(self, x: Tensor, last: int) -> Tensor:
        consumption = self.income + x[:, :1] * (self.gross - 0.5 * self.cost * x[:, :1]) - x[:, 1:]
        return -((consumption / self.unit).clamp(min=self.least) ** -self.aversion) / self.unit


class PieceGradient(nn.Module):
    """That of one piece's Q in savings."""

    def __init__(self, piece: Piece) -> None:
        super().__init__()
        self.heads = nn.ModuleList(_head_module(h) for h in (piece.present, piece.future) if h is not None)

    def forward(self, context: Tensor, savings: Tensor) -> Tensor:
        gradient, d = torch.zeros_like(savings), savings.shape[1]
        for index, head in enumerate(self.heads):
            gradient = gradient + head(torch.cat([context if index == 0 else context[:, d:], savings], 1), d)
        return gradient


class PieceModule(nn.Module):
    """The best savings for one piece."""

    def __init__(self, piece: Piece, assets: int, money: float) -> None:
        super().__init__()
        self.support = SupportModule([piece.support and Support(piece.support.table / money)])
        self.search = Ellipsoid(PieceGradient(piece), assets)

    def forward(self, context: Tensor, cash: Tensor, low: Tensor, high: Tensor) -> Tensor:
        low, high = self.support(torch.zeros_like(cash).long(), cash, low, high)
        savings: Tensor = self.search(context, low, high)
        return savings


class HeadsModule(nn.Module):
    """The best savings under raw heads."""

    def __init__(self, q: LearnedQ) -> None:
        super().__init__()
        assets, inputs, self.money = q.task.budget.assets, q.task.states.inputs, q.units.money
        self.pieces = nn.ModuleList(PieceModule(piece, assets, self.money) for piece in q.pieces)
        self.units = nn.Buffer(torch.tensor(np.repeat([self.money, q.units.labor], [assets, inputs])))
        self.assets, self.one_piece = assets, len(q.pieces) == 1

    def forward(self, x: Tensor, state: Tensor, cash: Tensor, low: Tensor, high: Tensor) -> Tensor:
        context, savings = x[:, : self.units.shape[0]] / self.units, torch.zeros_like(x[:, : self.assets])
        for index, piece in enumerate(self.pieces):
            rows = state >= 0 if self.one_piece else state == index
            savings[rows] = piece(
                context[rows], cash[rows] / self.money, low[rows] / self.money, high[rows] / self.money
            )
        return self.money * savings


class EulerModule(nn.Module):
    """The best savings under a utility of spending: a table for each state, and one for the portfolio."""

    def __init__(self, q: EulerQ) -> None:
        super().__init__()
        self.grid, self.levels = (
            nn.Buffer(torch.tensor(q.grid)),
            nn.Buffer(torch.tensor(q.task.states.levels)),
        )
        self.cash = nn.Buffer(torch.tensor(q.cash_endogenous))
        self.portfolios = nn.Buffer(torch.tensor(best_portfolio(q.task.budget, q.grid)))
        self.assets, self.continuous = q.task.budget.assets, q.task.continuous

    def forward(self, x: Tensor, state: Tensor, cash: Tensor, low: Tensor, high: Tensor) -> Tensor:
        above = torch.zeros_like(cash)
        if self.continuous:
            state, above = bracket(self.levels, x[:, self.assets])
        total = torch.zeros_like(cash)
        for index in range(self.cash.shape[0]):
            node, share = bracket(self.cash[index], cash)
            weight = (state == index) * (1 - above) + (state + 1 == index) * above
            total = total + weight * torch.lerp(self.grid[node], self.grid[node + 1], share)
        node, share = bracket(self.grid, total.clamp(low, high))
        return torch.lerp(self.portfolios[node], self.portfolios[node + 1], share[:, None])


class HoursModule(nn.Module):
    """The best hours for an expenditure, by bisection on the first-order condition."""

    def __init__(self, q: EulerQ) -> None:
        super().__init__()
        assert isinstance(q.utility, Separable) and q.utility.disutility is not None
        self.utility = nn.Buffer(torch.tensor(np.array(q.utility.of_spending.table)))
        self.disutility = nn.Buffer(
            torch.tensor(np.array([q.utility.disutility.nodes, q.utility.disutility.log_marginal]))
        )
        self.shift, self.most = float(q.utility.of_spending.shift), float(q.task.budget.max_hours)

    def forward(self, expenditure: Tensor, wage: Tensor) -> Tensor:
        low, high = (
            (self.most - expenditure / wage.clamp(min=1e-300)).clamp(0, self.most),
            torch.full_like(wage, self.most),
        )
        for _ in range(40):
            hours = (low + high) / 2
            consumption = expenditure - wage * (self.most - hours) + self.shift
            more = _line(self.disutility, hours) < _line(self.utility, consumption) + wage.log()
            low, high = torch.where(more, hours, low), torch.where(more, high, hours)
        return torch.where(wage > 0, high, 0.0)


def _line(table: Tensor, points: Tensor) -> Tensor:
    x = points.clamp(min=1e-300).log()
    node = bracket(table[0], x)[0]
    return torch.lerp(
        table[1, node], table[1, node + 1], (x - table[0, node]) / (table[0, node + 1] - table[0, node])
    )


class GreedyModule(nn.Module):
    """Observations to greedy Box actions, under the paper's heads or a utility of spending."""

    def __init__(self, q: LearnedQ | EulerQ) -> None:
        super().__init__()
        self.budget = BudgetModule(q.task)
        self.rule = HeadsModule(q) if isinstance(q, LearnedQ) else EulerModule(q)
        self.hours = HoursModule(q) if q.task.budget.max_hours and isinstance(q, EulerQ) else None
        self.wage = float(q.task.budget.net_wage)

    def forward(self, observations: Tensor) -> Tensor:
        x = observations.double()
        hours = torch.full_like(x[:, 0], self.budget.most_hours)
        cash = self.budget.cash(x, hours)
        low, high = self.budget.bounds(cash)
        savings = self.rule(x, self.budget.index_of(x), cash, low, high)
        if self.hours is not None:
            hours = self.hours(cash - savings.sum(1), self.wage * x[:, savings.shape[1]])
        return self.budget.action(x, savings, hours)


def _head_module(head: Head | KnownReward) -> nn.Module:
    if isinstance(head, Planes):
        return PlanesModule(head)
    if isinstance(head, KnownReward):
        return KnownModule(head)
    assert isinstance(head, ICNN)
    return NetworkModule(head)
