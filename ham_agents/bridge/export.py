"""A fitted learner as a real d3rlpy algorithm. Importing this registers it with `d3rlpy.load_learnable`."""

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

from ham_agents import policy_file
from ham_agents.learner import Learner
from ham_env.checks import Array
from ham_env.files import PathLike, write_atomically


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

    def __init__(self, learner: Learner, device: str) -> None:
        super().__init__(learner.observation_shape, learner.action_size, Modules(), device)
        self.learner = learner

    def inner_predict_best_action(self, x: Tensor) -> Tensor:
        return _through_numpy(self.learner.predict, x)

    def inner_sample_action(self, x: Tensor) -> Tensor:
        return _through_numpy(self.learner.sample_action, x)

    def inner_predict_value(self, x: Tensor, action: Tensor) -> Tensor:
        return _through_numpy(self.learner.predict_value, x, action)

    def load_model(self, file: Any) -> None:
        """`load_learnable` calls this, but the config that it has just read is the whole policy."""

    def inner_update(self, batch: Any, grad_step: int) -> dict[str, float]:
        raise NotImplementedError("CFQI takes no gradient steps. Fit it again, and export the result")


def _through_numpy(function: Callable[..., Array], *tensors: Tensor) -> Tensor:
    return torch.as_tensor(function(*(tensor.detach().cpu().numpy() for tensor in tensors))).to(tensors[0])


class ExportedCFQI(QLearningAlgoBase):  # type: ignore[misc]
    """A fitted learner as a d3rlpy `QLearningAlgoBase`. It predicts, saves and loads, but does not train."""

    _config: ExportedCFQIConfig  # d3rlpy's subclasses set this and `_impl` themselves

    def inner_create_impl(self, observation_shape: Any, action_size: int) -> None:
        header, arrays = json.loads(self._config.q_function)
        reward = "spending" if "utility" in header else "raw"
        header["config"] = {"head": "max_affine", "reward": reward, "regularizer": self._config.regularizer}
        learner = policy_file.unflatten(header, {name: np.array(values) for name, values in arrays.items()})
        learner.draws = np.random  # the stream that d3rlpy seeds
        self._impl = _Impl(learner, self._device)
        self.z = learner.z

    def get_action_type(self) -> Any:
        return ActionSpace.CONTINUOUS

    def regularized_policy(self) -> Any:
        """A household's `RegularizedPolicy`, at the environment's temperature."""
        return self._impl.learner.regularized_policy()

    def save(self, fname: PathLike) -> None:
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
        self._config.gamma = self._impl.learner.gamma

    def save_policy(self, fname: str) -> None:
        """Write the greedy policy as TorchScript, to a file whose name ends in `.pt`."""
        self._impl.learner.save_policy(fname)


def export(learner: Learner) -> ExportedCFQI:
    """A d3rlpy algorithm with this learner's Q-function."""
    header, arrays = policy_file.flatten(learner)
    stored = json.dumps([header, {name: values.tolist() for name, values in arrays.items()}])
    config = ExportedCFQIConfig(
        gamma=learner.gamma, q_function=stored, regularizer=learner.config.regularizer
    )
    algorithm = config.create()
    algorithm.create_impl(learner.observation_shape, learner.action_size)
    return algorithm


register_learnable(ExportedCFQIConfig)
