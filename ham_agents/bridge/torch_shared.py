"""The greedy policy of a `SharedQ` as TorchScript modules. They compute only values, and difference them."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ham_agents.bridge.torch_budget import BudgetModule
from ham_agents.bridge.torch_search import Ellipsoid, SupportModule, bracket
from ham_agents.cfqi.shared_q import SharedQ
from ham_agents.heads import activations, partial_icnn
from ham_agents.heads.smooth import SmoothHead
from ham_agents.heads.soft_planes import LEAST_POWER
from ham_agents.heads.splines import ConcaveSplines
from ham_env.economy.ages import LifeCycleBudget
from ham_env.economy.cycle.states import Cycle


class Activations(nn.Module):
    """The values of those in `heads.activations`."""

    def __init__(self) -> None:
        super().__init__()
        self.linear_below, self.steepest = activations.LINEAR_BELOW, activations.STEEPEST

    def soft_log(self, t: Tensor) -> Tensor:
        inside = t.clamp(min=self.linear_below)
        return nn.functional.softplus(inside, 1.0, 40.0).log() + (t - inside)

    def exponential(self, t: Tensor) -> Tensor:
        inside = t.clamp(min=-self.steepest)
        return (-inside).exp() * (t - inside - 1)


class NetworkOuter(Activations):
    """`PartialICNN.outer`, with a column a unit."""

    edges: list[int]

    def __init__(self, head: SmoothHead) -> None:
        super().__init__()
        links, powers = partial_icnn.unpack(head.shape, len(head.weights))
        self.links, self.powers = nn.Buffer(torch.tensor(links.T)), nn.Buffer(torch.tensor(powers[:, 0]))
        self.edges = [layer.stop for layer in partial_icnn.layout(len(links))[0]]

    def forward(self, sums: Tensor) -> Tensor:
        units = -(self.powers * self.soft_log(-sums[:, : self.edges[0]])).clamp(-200, 200).exp()
        for layer in range(3):
            start, stop = self.edges[layer], self.edges[layer + 1]
            total = sums[:, start:stop] + units @ self.links[:start, start:stop]
            if layer < 2:
                total = self.soft_log(total) if layer == 0 else self.exponential(total)
            units = torch.cat([units, total], 1)
        return units[:, -1]


class PlanesOuter(Activations):
    """`SoftMaxAffine.outer`, less its level."""

    def __init__(self, head: SmoothHead) -> None:
        super().__init__()
        self.sharpness, power, self.size = np.exp(head.shape[:3]).tolist()
        self.power, self.log_first = LEAST_POWER + power, bool(head.shape[4])

    def forward(self, sums: Tensor) -> Tensor:
        heights = self.soft_log(sums) if self.log_first else sums
        least = (math.log(sums.shape[1]) - (-self.sharpness * heights).logsumexp(1)) / self.sharpness
        log = least if self.log_first else self.soft_log(least)
        value: Tensor = self.size * (1 + self.exponential(self.power * log)) / self.power
        return value


class SmoothModule(nn.Module):
    """`SmoothHead.value`, less a constant."""

    def __init__(self, head: SmoothHead) -> None:
        super().__init__()
        self.centre, self.scale, self.knots, self.terms, self.weights = (
            nn.Buffer(torch.tensor(each))
            for each in (head.centre, head.scale, head.knots, head.terms, head.weights.T)
        )
        self.outer = (NetworkOuter if isinstance(head, partial_icnn.PartialICNN) else PlanesOuter)(head)
        self.size = float(head.output[1])

    def forward(self, x: Tensor) -> Tensor:
        inputs = (x - self.centre) / self.scale
        hinges = (inputs[:, self.knots[:, 0].long()] - self.knots[:, 1]).clamp(min=0)
        features = torch.cat([torch.ones_like(x[:, :1]), inputs, hinges], 1)
        value: Tensor = self.outer(
            (features[:, self.terms[:, 0]] * features[:, self.terms[:, 1]]) @ self.weights
        )
        return self.size * value


class SplinesModule(nn.Module):
    """`ConcaveSplines.expand`'s value, between the `first` spline and the next, of weight `above`."""

    def __init__(self, splines: ConcaveSplines) -> None:
        super().__init__()
        self.knots, self.slopes, self.heights = (
            nn.Buffer(torch.tensor(each)) for each in (splines.knots, splines.slopes, splines.heights)
        )

    def forward(self, first: Tensor, above: Tensor, x: Tensor) -> Tensor:
        rows, node = (
            torch.stack([first, (first + 1).clamp(max=len(self.slopes) - 1)]),
            bracket(self.knots, x)[0] + 1,
        )
        offset, slope = x - self.knots[node], self.slopes[rows, node]
        bend = (slope - self.slopes[rows, node - 1]) / (self.knots[node] - self.knots[node - 1])
        values = self.heights[rows, node] + offset * (slope + bend * offset / 2)
        return torch.lerp(values[0], values[1], above)


class QModule(nn.Module):
    """Q less a constant. `given` holds the first spline, the next one's weight, and the heads' inputs."""

    def __init__(self, q: SharedQ) -> None:
        super().__init__()
        self.present = nn.ModuleList(SmoothModule(head) for head in q.present)
        self.future = SmoothModule(q.future) if isinstance(q.future, SmoothHead) else None
        self.splines = SplinesModule(q.future) if isinstance(q.future, ConcaveSplines) else None
        self.context = q.present[0].context

    def forward(self, given: Tensor, savings: Tensor) -> Tensor:
        value = torch.zeros_like(savings[:, 0])
        for head in self.present:
            value = value + head(torch.cat([given[:, 2:], savings], 1))
        if self.future is not None:
            value = value + self.future(torch.cat([given[:, 2 : 2 + self.context], savings], 1))
        if self.splines is not None:
            value = value + self.splines(given[:, 0].long(), given[:, 1], savings[:, 0])
        return value


class Differences(nn.Module):
    """The direction of Q's gradient in savings, by central differences."""

    def __init__(self, q: QModule, assets: int, unit: float) -> None:
        super().__init__()
        self.q = q
        self.steps = nn.Buffer(torch.tensor(1e-5 * unit * np.vstack([np.eye(assets), -np.eye(assets)])))

    def forward(self, given: Tensor, savings: Tensor) -> Tensor:
        size, d = savings.shape
        points = (savings[:, None] + self.steps).reshape(size * 2 * d, d)
        values: Tensor = self.q(given.repeat_interleave(2 * d, 0), points).reshape(size, 2, d)
        return values[:, 0] - values[:, 1]


class SharedGreedyModule(nn.Module):
    """Observations to greedy Box actions. Chosen hours are found by a golden-section search."""

    def __init__(self, q: SharedQ) -> None:
        super().__init__()
        task, budget, states = q.task, q.task.budget, q.task.states
        self.budget, self.q = BudgetModule(task), QModule(q)
        self.search = Ellipsoid(Differences(self.q, budget.assets, task.unit), budget.assets)
        self.savings_support, self.hours_support = (
            SupportModule(each) for each in zip(*q.supports, strict=True)
        )
        self.support_of = nn.Buffer(torch.tensor(q.support_of))
        life = budget if isinstance(budget, LifeCycleBudget) else None
        self.profile = nn.Buffer(torch.tensor(life.age_profile if life else (), dtype=torch.float64))
        self.working_years = life.working_years if life else 0
        # A piece has splines at several nodes of one entry: aggregate capital, or continuous labour.
        entry, nodes = 2 * isinstance(states, Cycle), len(states.levels) // states.size
        self.nodes = nn.Buffer(torch.tensor(np.array(states.entries_of(np.arange(nodes))[entry], float)))
        self.column = budget.assets + entry

    def forward(self, observations: Tensor) -> Tensor:
        x = observations.double()
        piece, hours = self.budget.index_of(x), torch.full_like(x[:, 0], self.budget.most_hours)
        given, label = self.given(x, piece), self.support_of[piece]
        if self.budget.chooses_hours:
            low, high = self.hours_support(
                label, self.budget.cash(x, hours), self.budget.least_hours(x), hours
            )
            hours = low + (math.sqrt(5) - 1) / 2 * (high - low)
            value = self.best(x, given, label, hours)[1]
            for _ in range(24):
                trial = low + high - hours
                found = self.best(x, given, label, trial)[1]
                hours, worse = (
                    torch.where(found > value, trial, hours),
                    torch.where(found > value, hours, trial),
                )
                low, high = torch.where(worse < hours, worse, low), torch.where(worse < hours, high, worse)
                value = torch.maximum(found, value)
        return self.budget.action(x, self.best(x, given, label, hours)[0], hours)

    def given(self, x: Tensor, piece: Tensor) -> Tensor:
        """`QModule`'s, but for the hours."""
        assets, first, above = self.budget.assets, piece * len(self.nodes), torch.zeros_like(x[:, 0])
        if len(self.nodes) > 1:
            node, above = bracket(self.nodes, x[:, self.column])
            first = first + node
        parts = [first[:, None].double(), above[:, None], x[:, assets:]]
        if len(self.profile) > 0:
            age = self.budget.cash.period(x)
            parts.append(
                torch.stack([x[:, assets] * self.profile[age], (age >= self.working_years).double()], 1)
            )
        parts.append(x[:, :assets])
        return torch.cat(parts, 1)

    def best(self, x: Tensor, given: Tensor, label: Tensor, hours: Tensor) -> tuple[Tensor, Tensor]:
        """The best savings at these hours, and their value."""
        cash = self.budget.cash(x, hours)
        low, high = self.budget.bounds(cash)
        low, high = self.savings_support(label, cash, low, high)
        if self.budget.chooses_hours:
            given = torch.cat([given, hours[:, None]], 1)
        savings = self.search(given, low, high)
        return savings, self.q(given, savings)
