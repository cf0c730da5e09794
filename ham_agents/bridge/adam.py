"""Adam for small networks, and a schedule for its learning rate. Importing this imports d3rlpy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from d3rlpy.optimizers import AdamFactory, LRSchedulerFactory
from d3rlpy.optimizers.lr_schedulers import register_lr_scheduler_factory
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LambdaLR


class FusedAdamFactory(AdamFactory):  # type: ignore[misc]
    """d3rlpy's Adam with PyTorch's fused kernel, which saves a fifth of a step."""

    def create_optimizer(self, named_modules: Iterable[Any], lr: float) -> Adam:
        plain = super().create_optimizer(named_modules, lr)
        return Adam(plain.param_groups[0]["params"], **plain.defaults | {"fused": True})


@dataclass
class LinearDecayFactory(LRSchedulerFactory):  # type: ignore[misc]
    """A learning rate that falls linearly to 0 over `updates` steps. `training.train` fills those in."""

    updates: int | None = None

    def create(self, optim: Optimizer) -> LambdaLR:
        if not (updates := self.updates):
            raise ValueError("linear_decay needs its number of updates, unless the benchmark trains it")
        return LambdaLR(optim, lambda step: max(1 - step / updates, 0.0))

    @staticmethod
    def get_type() -> str:
        return "linear_decay"


register_lr_scheduler_factory(LinearDecayFactory)
