"""Train any continuous-action d3rlpy algorithm on our transitions."""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.data.exports import episode_ends, quiet_d3rlpy
from ham_env.data.transitions import Transitions

D3RLPY_DEFAULT_GAMMA = 0.99


def is_d3rlpy_config(candidate: Any) -> bool:
    """Tells without importing d3rlpy, which takes seconds."""
    return any(
        base.__name__ == "LearnableConfig" and base.__module__.startswith("d3rlpy")
        for base in type(candidate).__mro__
    )


def train(config: Any, data: Transitions, seed: int, steps: int) -> Any:
    """The algorithm after `steps` gradient steps. A `gamma` left at its default becomes the true discount."""
    discount = data.task.discount
    config = copy.deepcopy(config)  # fitting fills in its scalers
    if config.gamma == D3RLPY_DEFAULT_GAMMA:
        config.gamma = discount
    elif config.gamma != discount:
        warnings.warn(
            f"the learner's gamma is {config.gamma}, but households discount at {discount}", stacklevel=2
        )
    if getattr(config, "critic_beta", 0) and episode_ends(vars(data)).all():
        # ReBRAC's critic is held near the next action, and independent rows have none.
        if config.critic_beta != type(config).critic_beta:
            warnings.warn("these rows have no next action, so ReBRAC's critic_beta is set to 0", stacklevel=2)
        config.critic_beta = 0.0
    with quiet_d3rlpy() as d3rlpy:
        _fill_in_schedules(config, steps)
        d3rlpy.seed(seed % 2**32)
        algorithm = config.create()
        discrete = algorithm.get_action_type() == d3rlpy.ActionSpace.DISCRETE
        if discrete or not isinstance(algorithm, d3rlpy.algos.QLearningAlgoBase):
            raise ValueError(
                "a d3rlpy learner must map observations to continuous actions, "
                f"got {checks.shown(type(config).__name__)}"
            )
        algorithm.fit(
            StackedBuffer(data.to_d3rlpy(), d3rlpy.dataset.TransitionMiniBatch),
            n_steps=steps,
            n_steps_per_epoch=steps,  # or anything under 10,000 steps would be no step at all
            logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
            show_progress=False,
        )
    return algorithm


def _fill_in_schedules(config: Any, steps: int) -> None:
    """Let each open-ended decay of a learning rate end with the training. TD3's actor skips steps."""
    from ham_agents.bridge.adam import LinearDecayFactory

    for name, part in list(vars(config).items()):
        if getattr(part, "lr_scheduler_factory", None) == LinearDecayFactory():
            interval = getattr(config, "update_actor_interval", 1) if name.startswith("actor") else 1
            schedule = LinearDecayFactory(math.ceil(steps / interval))
            setattr(config, name, dataclasses.replace(part, lr_scheduler_factory=schedule))


class StackedBuffer:
    """A `ReplayBuffer` that stacks its rows once. Stacking each batch would cost as much as its update."""

    def __init__(self, buffer: Any, batch_type: Any) -> None:
        self._buffer = buffer
        rows = [buffer.transition_picker(e, i) for e in buffer.episodes for i in range(e.transition_count)]
        self.rows = batch_type.from_transitions(rows)
        self._names = [field.name for field in dataclasses.fields(batch_type) if field.name != "transitions"]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._buffer, name)

    def sample_transition_batch(self, size: int) -> Any:
        """A uniform sample of transitions, with replacement."""
        picked = np.random.randint(len(self.rows), size=size)  # noqa: NPY002 (the stream that d3rlpy seeds)
        arrays = {name: getattr(self.rows, name)[picked] for name in self._names}
        return type(self.rows)(**arrays, transitions=[self.rows.transitions[i] for i in picked])
