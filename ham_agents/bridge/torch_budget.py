"""The budget set and the action's encoding in TorchScript, which cannot call `Budget` and `Actions`."""

import numpy as np
import torch
from torch import Tensor, nn

from ham_env.economy.ages import LifeCycleBudget
from ham_env.economy.cycle.states import CycleBudget
from ham_env.economy.task import Task
from ham_env.economy.taxes import Progressive


def _buffer(values: object) -> Tensor:
    return nn.Buffer(torch.tensor(np.array(values, float)))


class StationaryCash(nn.Module):
    """`Budget.cash` at any hours. Without a life cycle, there is one age and nobody retires."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        budget, tax = task.budget, task.budget.schedule
        life = budget if isinstance(budget, LifeCycleBudget) else None
        self.returns, self.cost = _buffer(budget.returns), _buffer(budget.cost)
        self.profile = _buffer(life.age_profile if life else [1.0])
        self.pension, self.bequests = (float(life.pension), float(life.bequests)) if life else (0.0, 0.0)
        self.working_years, self.assets = life.working_years if life else 1, budget.assets
        self.wage, self.flat_tax = float(budget.z[0]), float(budget.labor_tax)
        self.transfer, self.growth = float(budget.transfer), float(budget.growth)
        self.kept, self.exponent = 1.0, 1.0
        if isinstance(tax, Progressive):
            self.kept = float((1 - tax.rate) * tax.mean**tax.progressivity)
            self.exponent = float(1 - tax.progressivity)

    def period(self, x: Tensor) -> Tensor:
        """The age."""
        return (
            x[:, self.assets + 1].round().long()
            if len(self.profile) > 1
            else torch.zeros_like(x[:, 0]).long()
        )

    def forward(self, x: Tensor, hours: Tensor) -> Tensor:
        held, age = x[:, : self.assets] + self.bequests, self.period(x)
        earnings = self.wage * x[:, self.assets] * self.profile[age] * hours
        income = self.kept * earnings**self.exponent - self.flat_tax * earnings + self.transfer
        wealth = (held * (self.returns - 0.5 * self.cost * held)).sum(1)
        return (income + wealth + self.pension * (age >= self.working_years).double()) / (1 + self.growth)


class CycleCash(nn.Module):
    """`CycleBudget.cash`."""

    def __init__(self, budget: CycleBudget) -> None:
        super().__init__()
        self.productivity, self.hired = _buffer(budget.productivity), _buffer(budget.hired)
        self.incomes, self.share = _buffer(budget.incomes), float(budget.capital_share)
        self.depreciation, self.tax = float(budget.depreciation[0]), float(budget.capital_tax)

    def period(self, x: Tensor) -> Tensor:
        """0 in bad times, and 1 in good."""
        return (x[:, 4] > 0.5).long() if x.shape[1] > 4 else (x[:, 2:3] - self.productivity).abs().argmin(1)

    def forward(self, x: Tensor, hours: Tensor) -> Tensor:
        times, capital = self.period(x), x[:, 3]
        per_worker = self.productivity[times] * (capital / self.hired[times]) ** self.share
        rate = self.share * per_worker * self.hired[times] / capital - self.depreciation
        earnings = (1 - self.share) * per_worker * self.incomes[2 * times + (x[:, 1] > 0.5).long()]
        return earnings + self.tax * rate * capital + (1 + (1 - self.tax) * rate) * x[:, 0]


class BudgetModule(nn.Module):
    """What the rows `x` of observations can afford, and the Box actions that stand for their choices."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        budget, states = task.budget, task.states
        self.cash = CycleCash(budget) if isinstance(budget, CycleBudget) else StationaryCash(task)
        periods = 2 if isinstance(budget, CycleBudget) else states.lifespan or 1
        self.levels = _buffer(states.coarse.levels[: states.size // periods])
        self.assets, self.indexed = budget.assets, "state" in states.names
        self.min_assets, self.max_assets = float(budget.min_assets), float(budget.max_assets)
        self.chooses_hours, self.most_hours = bool(budget.max_hours), float(budget.max_hours or 1.0)

    def index_of(self, x: Tensor) -> Tensor:
        """`States.index_of`."""
        state = x[:, -1].long() if self.indexed else (x[:, self.assets, None] - self.levels).abs().argmin(1)
        return self.cash.period(x) * len(self.levels) + state

    def bounds(self, cash: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(cash, self.min_assets), cash.clamp(self.min_assets, self.max_assets)

    def least_hours(self, x: Tensor) -> Tensor:
        """0, unless a household must work to stay within the borrowing limit."""
        low, high = torch.zeros_like(x[:, 0]), torch.full_like(x[:, 0], self.most_hours)
        for _ in range(40):
            middle = (low + high) / 2
            short = self.cash(x, middle) < self.min_assets
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return low

    def action(self, x: Tensor, savings: Tensor, hours: Tensor) -> Tensor:
        left, (low, high) = savings.flip([1]).cumsum(1).flip([1]), self.bounds(self.cash(x, hours))
        total = (left[:, 0] - low) / (high - low).clamp(min=1e-300)
        later = torch.arange(self.assets - 1, 0, -1, device=x.device)
        draws = [total[:, None], 1 - (left[:, 1:] / left[:, :-1].clamp(min=1e-300)) ** later]
        if self.chooses_hours:
            least = self.least_hours(x)
            draws.append(((hours - least) / (self.most_hours - least).clamp(min=1e-300))[:, None])
        return (2 * torch.cat(draws, 1) - 1).clamp(-1, 1).float()
