"""Train any continuous-action d3rlpy algorithm on our transitions."""

from __future__ import annotations

import copy
import dataclasses
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.data.exports import episode_ends, import_d3rlpy, quiet_d3rlpy
from ham_env.data.transitions import Transitions

D3RLPY_DEFAULT_GAMMA = 0.99


def is_d3rlpy_config(candidate: Any) -> bool:
    """Whether this is the config of a d3rlpy algorithm. It never imports d3rlpy, which takes seconds."""
    return "d3rlpy" in sys.modules and isinstance(candidate, import_d3rlpy().base.LearnableConfig)


def train(config: Any, data: Transitions, seed: int, steps: int) -> Any:
    """The algorithm after `steps` gradient steps. A `gamma` left at its default becomes the true discount."""
    with quiet_d3rlpy() as d3rlpy:
        d3rlpy.seed(seed % 2**32)
        algorithm = _adapted(config, data, steps).create()
        discrete = algorithm.get_action_type() == d3rlpy.ActionSpace.DISCRETE
        if discrete or not isinstance(algorithm, d3rlpy.algos.QLearningAlgoBase):
            raise ValueError(
                "a d3rlpy learner must map observations to continuous actions, "
                f"got {checks.shown(type(config).__name__)}"
            )
        algorithm.fit(
            _fast_buffer(data),
            n_steps=steps,
            n_steps_per_epoch=steps,  # or anything under 10,000 steps would be no step at all
            logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
            show_progress=False,
        )
    return algorithm


def all_transitions(episodes: Sequence[Any], picker: Any) -> Any:
    """Every transition of d3rlpy's episodes, as one `TransitionMiniBatch`."""
    return import_d3rlpy().dataset.TransitionMiniBatch.from_transitions(
        [picker(episode, step) for episode in episodes for step in range(episode.transition_count)]
    )


def _adapted(config: Any, data: Transitions, steps: int) -> Any:
    """A copy of the config that suits these rows and this many steps, with a warning where it cannot."""
    from ham_agents.bridge.adam import LinearDecayFactory

    config = copy.deepcopy(config)  # fitting fills in its scalers
    discount = data.task.discount
    if config.gamma == D3RLPY_DEFAULT_GAMMA:
        config.gamma = discount
    elif config.gamma != discount:
        warnings.warn(
            f"the learner's gamma is {config.gamma}, but households discount at {discount}", stacklevel=3
        )
    if getattr(config, "critic_beta", 0) and episode_ends(vars(data)).all():
        # ReBRAC's critic is held near the next action, and independent rows have none.
        if config.critic_beta != type(config).critic_beta:
            warnings.warn("these rows have no next action, so ReBRAC's critic_beta is set to 0", stacklevel=3)
        config.critic_beta = 0.0
    for name, value in vars(config).items():
        if name in ("warmup_steps", "rl_start_step") and value >= steps:  # BEAR and PLAS; BCQ
            warnings.warn(
                f"training ends within the warm-up ({name}={value}), so the actor ignores the rewards. "
                f"Lower it, or train for more than {steps} steps",
                stacklevel=3,
            )
        if getattr(value, "lr_scheduler_factory", None) == LinearDecayFactory():
            # The decay ends with the training. TD3's actor skips steps.
            interval = getattr(config, "update_actor_interval", 1) if name.startswith("actor") else 1
            schedule = LinearDecayFactory(math.ceil(steps / interval))
            setattr(config, name, dataclasses.replace(value, lr_scheduler_factory=schedule))
    return config


def _fast_buffer(data: Transitions) -> Any:
    """A `ReplayBuffer` that stacks its rows once. Stacking each batch would cost as much as its update."""
    buffer = data.to_d3rlpy()
    stacked = all_transitions(buffer.episodes, buffer.transition_picker)
    columns = vars(stacked) | {"transitions": np.array(stacked.transitions)}

    def sample(size: int) -> Any:
        picked = np.random.randint(len(stacked), size=size)  # noqa: NPY002 (the stream that d3rlpy seeds)
        return type(stacked)(**{name: column[picked] for name, column in columns.items()})

    buffer.sample_transition_batch = sample
    return buffer
