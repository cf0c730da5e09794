"""A fitted CFQI as a real d3rlpy algorithm. Importing this registers it with `d3rlpy.load_learnable`."""

from __future__ import annotations

import dataclasses
import json
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from d3rlpy.algos.qlearning.base import QLearningAlgoBase, QLearningAlgoImplBase
from d3rlpy.base import LearnableConfig, register_learnable
from d3rlpy.constants import ActionSpace
from d3rlpy.torch_utility import Modules
from torch import Tensor

from ham_agents.bridge.torch_q import GreedyModule
from ham_agents.bridge.torch_shared import SharedGreedyModule
from ham_agents.cfqi import policy_file
from ham_agents.cfqi.q_function import FittedQ, LearnedQ
from ham_agents.cfqi.shared_q import SharedQ
from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.cycle.states import Cycle
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.economy.taxes import OwnSchedule
from ham_env.economy.utility import Separable
from ham_env.files import write_atomically
from ham_env.household.best_response import EulerQ


@dataclasses.dataclass()
class ExportedCFQIConfig(LearnableConfig):  # type: ignore[misc]
    """Carries the whole Q-function as JSON, because d3rlpy rebuilds an algorithm from its config."""

    q_function: str = dataclasses.field(default="", repr=False)
    regularizer: str = "entropy"

    def create(self, device: Any = False, enable_ddp: bool = False) -> ExportedCFQI:
        return ExportedCFQI(self, device, enable_ddp)

    @staticmethod
    def get_type() -> str:
        return "concave_ham_cfqi"


class _Impl(QLearningAlgoImplBase):  # type: ignore[misc]
    """Answers come from the learner's own code, so it has no modules."""

    def __init__(self, q: FittedQ | EulerQ, regularizer: str, device: str) -> None:
        super().__init__((q.task.observation_size,), q.task.action_size, Modules(), device)
        self.q, self.regularizer = q, regularizer

    def inner_predict_best_action(self, x: Tensor) -> Tensor:
        return self._act(x, 0.0)

    def inner_sample_action(self, x: Tensor) -> Tensor:
        return self._act(x, self.q.task.temperature)

    def inner_predict_value(self, x: Tensor, action: Tensor) -> Tensor:
        return _through_numpy(self.q.predict_value, x, action)

    def load_model(self, file: Any) -> None:
        """`load_learnable` calls this, but the config that it has just read is the whole policy."""

    def inner_update(self, batch: Any, grad_step: int) -> dict[str, float]:
        raise NotImplementedError("CFQI takes no gradient steps. Fit it again, and export the result")

    def _act(self, x: Tensor, temperature: float) -> Tensor:
        policy = RegularizedPolicy(self.q, temperature, self.regularizer)
        return _through_numpy(
            lambda batch: policy.sample(batch, np.random), x
        )  # the stream that d3rlpy seeds


def _through_numpy(function: Callable[..., Array], *tensors: Tensor) -> Tensor:
    return torch.as_tensor(function(*(tensor.detach().cpu().numpy() for tensor in tensors))).to(tensors[0])


class ExportedCFQI(QLearningAlgoBase):  # type: ignore[misc]
    """A fitted CFQI as a d3rlpy `QLearningAlgoBase`. It predicts, saves and loads, but does not train."""

    _config: ExportedCFQIConfig

    def inner_create_impl(self, observation_shape: Any, action_size: int) -> None:
        header, arrays = json.loads(self._config.q_function)
        q = policy_file.unflatten(header, {name: np.array(values) for name, values in arrays.items()})
        self._impl = _Impl(q, self._config.regularizer, self._device)
        self.z = q.task.budget.z

    def get_action_type(self) -> Any:
        return ActionSpace.CONTINUOUS

    def regularized_policy(self) -> RegularizedPolicy:
        """The quantal response to Q, at the environment's temperature."""
        return RegularizedPolicy(self._impl.q, self._impl.q.task.temperature, self._impl.regularizer)

    def save(self, fname: str) -> None:
        """d3rlpy's format, plus a reference to our config, so that `load_learnable` finds it anywhere."""
        with tempfile.TemporaryDirectory() as folder:
            super().save(f"{folder}/model.d3")
            content = pickle.loads(Path(folder, "model.d3").read_bytes())
        write_atomically(fname, pickle.dumps({**content, "config_class": ExportedCFQIConfig}))

    def save_model(self, fname: str) -> None:
        """The Q-function itself. The modules' weights alone would not be the policy."""
        torch.save({"q_function": self._config.q_function, "regularizer": self._config.regularizer}, fname)

    def load_model(self, fname: str) -> None:
        """Replace the Q-function with one that `save_model` wrote."""
        stored = torch.load(fname, weights_only=True)
        if "q_function" not in stored:
            raise ValueError(
                f"{fname} holds only network weights, which do not define a CFQI policy. Use "
                "d3rlpy.load_learnable on a file written by save()"
            )
        self._config = dataclasses.replace(self._config, **stored)
        self.inner_create_impl(self.observation_shape, self.action_size)
        self._config.gamma = self._impl.q.task.discount

    def save_policy(self, fname: str) -> None:
        """Write the greedy policy as TorchScript, to a file whose name ends in `.pt`."""
        if not str(fname).endswith(".pt"):
            raise ValueError(
                f"CFQI's policy exports as TorchScript, so the name must end in .pt, got {fname}"
            )
        # Scripted, because d3rlpy's tracing would freeze the loops and the batch size.
        torch.jit.script(_greedy_module(self._impl.q).to(self._device)).save(str(fname))


def _greedy_module(q: FittedQ | EulerQ) -> torch.nn.Module:
    budget = q.task.budget
    if isinstance(budget.schedule, OwnSchedule):
        raise ValueError(
            "a policy under a custom tax schedule does not export as TorchScript. Use save() instead"
        )
    if isinstance(q, SharedQ):
        return SharedGreedyModule(q)
    if isinstance(q, LearnedQ):
        if budget.max_hours:
            raise ValueError(
                'where hours are chosen, the "convex" head and a head with planes set do not export as '
                "TorchScript. Use save() instead"
            )
        return GreedyModule(q)
    assert isinstance(q, EulerQ)
    if isinstance(q.task.states, Cycle):
        raise ValueError(
            "a model-based policy for aggregate shocks does not export as TorchScript. Use save() instead"
        )
    plain = type(budget) is Budget and not (budget.schedule or budget.consumption_tax or budget.growth)
    if not plain or not isinstance(q.utility, Separable):
        raise ValueError(
            "a model-based policy exports as TorchScript only under flat income taxes, a separable "
            "utility, no growth and no life cycle. Use save() instead"
        )
    return GreedyModule(q)


def export(q: FittedQ | EulerQ, regularizer: str) -> ExportedCFQI:
    """A d3rlpy algorithm with this Q-function. `regularizer` shapes its `sample_action`."""
    header, arrays = policy_file.flatten(q)
    stored = json.dumps([header, {name: values.tolist() for name, values in arrays.items()}])
    algorithm = ExportedCFQIConfig(gamma=q.task.discount, q_function=stored, regularizer=regularizer).create()
    algorithm.create_impl((q.task.observation_size,), q.task.action_size)
    return algorithm


register_learnable(ExportedCFQIConfig)
