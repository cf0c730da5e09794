"""What `--algo` may name, each turned into a function `train(dataset, seed)` that returns a policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any

from ham_agents.benchmark import baselines
from ham_agents.benchmark.identity import describe
from ham_agents.benchmark.jobs import digest
from ham_agents.benchmark.parcel import Parcel, imported
from ham_agents.bridge import training
from ham_agents.cfqi.learner import CFQIConfig
from ham_env import checks
from ham_env.data.transitions import Transitions

CFQI_VARIANTS = {
    f"cfqi{head_name}{backup_name}": CFQIConfig(head, backup)
    for backup_name, backup in (("", "factored"), ("-sampled", "sampled"))
    for head_name, head in (("", "max_affine"), ("-icnn", "icnn"), ("-convex", "convex"))
} | {"cfqi-spending": CFQIConfig(reward="spending")}
BUILT_IN = (*CFQI_VARIANTS, *baselines.TUNED, "constant")
# The fields of CFQIConfig that every stored key includes.
_RELEASED_FIELDS = (
    "head",
    "backup",
    "planes",
    "iterations",
    "tolerance",
    "regularizer",
    "stay_in_support",
    "device",
    "evaluate_every",
    "seed",
)


@dataclass(frozen=True)
class Algorithm:
    """`identity` changes whenever the settings or a user's code do. `steps` is None unless it is d3rlpy's."""

    name: str
    parcel: Parcel
    identity: str
    steps: int | None = None

    def trainer(self) -> Callable[[Transitions, int], Any]:
        spec = self.parcel.open()
        if self.steps is not None:
            return partial(training.train, spec, steps=self.steps)
        train: Callable[[Transitions, int], Any] = spec.train if isinstance(spec, CFQIConfig) else spec
        return train


def resolve(spec: Any, steps: int, name: str | None = None) -> Algorithm:
    """From a built-in name, `"module:attribute"`, a function, a `CFQIConfig` or a d3rlpy config."""
    if isinstance(spec, str):
        name = name or spec
        parcel = imported(spec) if ":" in spec else Parcel(name, _built_in(spec))
    else:
        name = name or getattr(spec, "__name__", type(spec).__name__.removesuffix("Config"))
        parcel = Parcel(name, spec)
    spec = parcel.open()
    if isinstance(spec, str):  # a module's attribute that names an algorithm in turn
        return resolve(spec, steps, name)
    if isinstance(spec, CFQIConfig):
        spec.require_extras()
        return Algorithm(name, parcel, digest(_cfqi_settings(spec)))
    if training.is_d3rlpy_config(spec):
        return Algorithm(name, parcel, parcel.identity, steps)
    if not callable(spec) or isinstance(spec, type):
        raise ValueError(
            f"an algorithm must be a name, a config or train(dataset, seed), got {checks.shown(spec)}"
        )
    return Algorithm(name, parcel, digest("constant") if spec is baselines.best_constant else parcel.identity)


def _cfqi_settings(config: CFQIConfig) -> dict[str, Any]:
    """A newer field counts only away from its default, so that stored runs still resume."""
    settings = asdict(config)
    for field in fields(config):
        if field.name not in _RELEASED_FIELDS and settings[field.name] == field.default:
            del settings[field.name]
    if type(config) is not CFQIConfig:
        settings["code"] = describe(type(config))
    return settings


def _built_in(name: str) -> Any:
    checks.choice("algorithm (your own is module:function)", name, BUILT_IN)
    if name in baselines.TUNED:
        return baselines.d3rlpy_config(name, *baselines.TUNED[name])
    return CFQI_VARIANTS.get(name, baselines.best_constant)
