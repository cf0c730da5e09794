"""d3rlpy's training, two to three times as fast, to the same weights.

With networks this small, most of a step is Python. So PyTorch records the operations of two of d3rlpy's
own updates (TD3's actor moves every other step), and replays them on each further pair of batches, with
the learning rates that their schedules give. The tests compare the weights bit for bit.
"""

import dataclasses
import warnings
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.optim.optimizer import register_optimizer_step_post_hook

from ham_agents.benchmark.algorithms import Algorithm, resolve
from ham_agents.bridge import training
from ham_env.data.exports import quiet_d3rlpy

PLAIN_STEPS = 2  # the optimizers make their state in these
COLUMNS = (
    "observations",
    "actions",
    "rewards",
    "next_observations",
    "next_actions",
    "terminals",
    "intervals",
)


class Replayed(Algorithm):
    def trainer(self):
        return partial(train, self.parcel.open(), steps=self.columns["steps"])


def in_the_benchmark():
    """Within this, `run_benchmark` replays its baselines, and files the runs as the plain ones they equal."""

    def replayed(*arguments):
        algorithm = resolve(*arguments)
        return Replayed(**vars(algorithm)) if algorithm.columns["steps"] else algorithm

    return mock.patch("ham_agents.benchmark.scoring.resolve", replayed)


def train(config, data, seed, steps):
    """What `training.train` returns, for an even number of steps."""
    assert steps % 2 == 0 and steps >= PLAIN_STEPS + 4
    with quiet_d3rlpy() as d3rlpy:  # before the seed is set, since a buffer draws random numbers
        buffer = data.to_d3rlpy()
        stacked = training.all_transitions(buffer.episodes, buffer.transition_picker)
    # Rows after the last whole batch would be scaled by scalar code, which rounds `atanh` differently.
    padded = np.arange(len(data) + -len(data) % config.batch_size) % len(data)
    stacked = dataclasses.replace(stacked, **{name: getattr(stacked, name)[padded] for name in COLUMNS})
    config = training._adapted(config, data, steps)  # so that a decay lasts for all the steps
    algorithm = training.train(config, data, seed, PLAIN_STEPS)
    rows = d3rlpy.torch_utility.TorchMiniBatch.from_batch(
        stacked,
        gamma=algorithm.gamma,
        compute_returns_to_go=False,
        device="cpu",
        observation_scaler=algorithm.observation_scaler,
        action_scaler=algorithm.action_scaler,
        reward_scaler=algorithm.reward_scaler,
    )

    def two_updates(picked):
        for step in (0, 1):
            batch = {name: getattr(rows, name).index_select(0, picked[step]) for name in COLUMNS}
            algorithm.impl.inner_update(dataclasses.replace(rows, **batch), step)
        return picked

    def two_batches():
        return torch.from_numpy(np.random.randint(len(data), size=(2, config.batch_size)))  # noqa: NPY002

    stepped = []  # the optimizers, in the order of the recording
    hook = register_optimizer_step_post_hook(lambda optimizer, *_: stepped.append(optimizer))
    torch.distributions.Distribution.set_default_validate_args(False)  # a check cannot be recorded
    try:
        graph = make_fx(two_updates, _error_on_data_dependent_ops=False)(two_batches())
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)
        hook.remove()
    wrappers = [part for part in vars(algorithm.impl.modules).values() if hasattr(part, "optim")]
    schedules = {wrapper.optim: wrapper._lr_scheduler for wrapper in wrappers}

    def next_rate(optimizer):
        rate = optimizer.param_groups[0]["lr"]
        if schedules[optimizer]:
            schedules[optimizer].step()
        return rate

    with torch.no_grad(), torch.jit.optimized_execution(False), warnings.catch_warnings(action="ignore"):
        replay = torch.jit.script(scriptable(graph))
        for _ in range(PLAIN_STEPS + 2, steps, 2):  # the recording was a pair of steps
            replay(two_batches(), *map(next_rate, stepped))
    return algorithm


def scriptable(module):
    """The recording in the form that TorchScript runs whole, with an input for each step's learning rate."""
    graph, changed = module.graph, []
    (last_input,) = graph.find_nodes(op="placeholder")
    for node in list(graph.nodes):
        if not isinstance(node.target, torch._ops.OpOverload):
            continue
        node.target = node.target.overloadpacket
        node.kwargs = {name: value for name, value in node.kwargs.items() if name != "device"}
        if "lr" in node.kwargs:
            with graph.inserting_after(last_input):
                last_input = graph.placeholder(f"rate_of_{node.name}", type_expr=float)
            node.update_kwarg("lr", last_input)
        if node.target is torch.ops.aten.detach or "profiler" in str(node.target):
            node.replace_all_uses_with(node.args[0])  # the gradients are written out already
            graph.erase_node(node)
        elif node.target.__name__.startswith(("_fused", "_foreach")):
            # These change a list of tensors in place, and would be dropped unless it were returned.
            with graph.inserting_before(node):
                changed.append(graph.call_function(list, node.args[:1]))
            node.update_arg(0, changed[-1])
    graph.output_node().args = (changed,)
    module.recompile()
    return module
