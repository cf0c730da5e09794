"""What `--algo` may name, each turned into a function `train(dataset, seed)` that returns a policy."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from ham_agents.benchmark import baselines
from ham_agents.benchmark.identity import describe
from ham_agents.benchmark.jobs import digest
from ham_agents.bridge import training
from ham_agents.cfqi.config import CFQIConfig
from ham_env import checks
from ham_env.data.transitions import Transitions

CFQI_VARIANTS = {
    f"cfqi{head_name}{backup_name}": CFQIConfig(head, backup)
    for backup_name, backup in (("", "factored"), ("-sampled", "sampled"))
    for head_name, head in (("", "max_affine"), ("-icnn", "icnn"), ("-convex", "convex"))
}
BUILT_IN = (*CFQI_VARIANTS, *baselines.TUNED, "constant")


@dataclass(frozen=True)
class Algorithm:
    """`identity` changes whenever the settings or a user's code do. `steps` is None unless it is d3rlpy's."""

    name: str
    train: Callable[[Transitions, int], Any]
    identity: str
    steps: int | None = None


def resolve(spec: Any, steps: int, name: str | None = None) -> Algorithm:
    """From a built-in name, `"module:attribute"`, a function, a `CFQIConfig` or a d3rlpy config."""
    if isinstance(spec, str) and ":" in spec:
        folder = os.getcwd()
        found = resolve(_import(spec, folder), steps, name or spec)
        return replace(found, train=partial(_train_imported, spec, folder, steps))
    if isinstance(spec, str):
        return resolve(_built_in(spec), steps, name or spec)
    name = name or getattr(spec, "__name__", type(spec).__name__.removesuffix("Config"))
    if isinstance(spec, CFQIConfig):
        spec.require_extras()
        return Algorithm(name, spec.train, digest(asdict(spec)))
    if training.is_d3rlpy_config(spec):
        return Algorithm(name, partial(training.train, spec, steps=steps), digest(describe(spec)), steps)
    if not callable(spec) or isinstance(spec, type):
        raise ValueError(
            f"an algorithm must be a name, a config or train(dataset, seed), got {checks.shown(spec)}"
        )
    return Algorithm(name, spec, digest("constant" if spec is baselines.best_constant else describe(spec)))


def _built_in(name: str) -> Any:
    checks.choice("algorithm (your own is module:function)", name, BUILT_IN)
    if name in baselines.TUNED:
        return baselines.d3rlpy_config(name, *baselines.TUNED[name])
    return CFQI_VARIANTS.get(name, baselines.best_constant)


def _import(spec: str, folder: str) -> Any:
    module, _, attribute = spec.partition(":")
    if folder not in sys.path:  # as `python -m` would; an installed script does not look here
        sys.path.insert(0, folder)
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise ValueError(f"cannot import the algorithm {spec!r}: {type(error).__name__}: {error}") from error


def _train_imported(spec: str, folder: str, steps: int, data: Transitions, seed: int) -> Any:
    """Imports on the worker, which may have started in another folder."""
    return resolve(_import(spec, folder), steps).train(data, seed)
