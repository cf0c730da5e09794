"""What `--algo` may name, each turned into a function `train(dataset, seed)` that returns a policy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any

from ham_agents.benchmark import baselines
from ham_agents.benchmark.identity import describe
from ham_agents.benchmark.jobs import Row, digest
from ham_agents.benchmark.overrides import overridden, setting_names, written
from ham_agents.benchmark.parcel import Parcel, imported
from ham_agents.benchmark.permanent_income import permanent_income
from ham_agents.bridge import training
from ham_agents.cfqi.learner import CFQIConfig
from ham_env import checks
from ham_env.data.transitions import Transitions

CFQI_VARIANTS = {
    f"cfqi{head_name}{backup_name}": CFQIConfig(head, backup)
    for backup_name, backup in (("", "factored"), ("-sampled", "sampled"))
    for head_name, head in (("", "max_affine"), ("-icnn", "icnn"), ("-convex", "convex"))
} | {"cfqi-spending": CFQIConfig(reward="spending")}
UNTUNED = {f"{name}-{baselines.SHARED}": name for name in baselines.BASELINES}
OTHER_RIVALS: dict[str, Callable[..., Any]] = {
    "neural-model": baselines.neural_model,
    "permanent-income": permanent_income,
    "constant": baselines.best_constant,
}
BUILT_IN = (*CFQI_VARIANTS, *baselines.BASELINES, *UNTUNED, *OTHER_RIVALS)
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
    """An algorithm, ready to be sent to a worker.

    Attributes:
        name: Its name in the results.
        parcel: Its config or training function.
        identity: A hash that changes whenever its settings or the user's code do.
        steps: Gradient steps, or None unless it is d3rlpy's.
        columns: Further columns of its runs: the settings that the search or the user chose.
    """

    name: str
    parcel: Parcel
    identity: str
    steps: int | None = None
    columns: Row = field(default_factory=dict)

    def trainer(self) -> Callable[[Transitions, int], Any]:
        """The function `train(dataset, seed)` that returns a policy."""
        spec = self.parcel.open()
        if self.steps is not None:
            return partial(training.train, spec, steps=self.steps)
        train: Callable[[Transitions, int], Any] = spec.train if isinstance(spec, CFQIConfig) else spec
        return train


def resolve(spec: Any, steps: int, name: str | None = None, tier: str = baselines.SHARED) -> Algorithm:
    """From a built-in name, `"module:attribute"`, a function, a `CFQIConfig` or a d3rlpy config.

    A built-in baseline gets the settings that were tuned for `tier`, such as "medium" or, with its family,
    "life-cycle/medium". It falls back on the former if it had no search on that family.
    """
    if isinstance(spec, str):
        name = name or spec
        if spec in UNTUNED:
            return resolve(UNTUNED[spec], steps, name)
        if spec in baselines.BASELINES:
            tier = tier if tier in baselines.winners()[spec] else tier.rpartition("/")[2]
            tuned = baselines.winners()[spec][tier]
            algorithm = resolve(baselines.baseline_config(spec, tuned), steps, name)
            return replace(algorithm, columns={"tuned_for": tier, "tuned": written(tuned)})
        parcel = imported(spec) if ":" in spec else Parcel(name, _built_in(spec))
    else:
        name = name or getattr(spec, "__name__", type(spec).__name__.removesuffix("Config"))
        parcel = Parcel(name, spec)
    spec = parcel.open()
    if isinstance(spec, str):  # a module's attribute that names an algorithm in turn
        return resolve(spec, steps, name, tier)
    if isinstance(spec, CFQIConfig):
        spec.require_extras()
        return Algorithm(name, parcel, digest(_cfqi_settings(spec)))
    if training.is_d3rlpy_config(spec):
        return Algorithm(name, parcel, parcel.identity, steps)
    if not callable(spec) or isinstance(spec, type):
        raise ValueError(
            f"an algorithm must be a name, a config or train(dataset, seed), got {checks.shown(spec)}"
        )
    if spec is baselines.neural_model:
        checks.require("torch", "torch")
    # A hash of our own functions' bytecode would differ between versions of Python.
    built_in = [digest(each) for each, function in OTHER_RIVALS.items() if function is spec]
    return Algorithm(name, parcel, built_in[0] if built_in else parcel.identity)


def with_settings(algorithms: list[Algorithm], settings: Mapping[str, Any]) -> list[Algorithm]:
    """Each algorithm takes the settings that it has, and shows them in its name."""
    known = dict.fromkeys(name for each in algorithms for name in setting_names(each.parcel.open(), settings))
    for name in settings:
        if name not in known:
            listed = ", ".join(each for each in known if "." not in each)
            listed = listed or "none. A function's settings are its arguments after the dataset and the seed"
            hint = checks.suggestion(str(name), known)
            raise ValueError(f"no algorithm has the setting {checks.shown(name)}.{hint} They have {listed}")

    def changed(algorithm: Algorithm) -> Algorithm:
        config = algorithm.parcel.open()
        own = {name: value for name, value in settings.items() if name in setting_names(config, settings)}
        if not own:
            return algorithm
        new = resolve(overridden(config, own), algorithm.steps or 1, f"{algorithm.name} {written(own)}")
        return replace(new, columns=algorithm.columns | {"set": written(own)})

    return [changed(algorithm) for algorithm in algorithms]


def _cfqi_settings(config: CFQIConfig) -> dict[str, Any]:
    """A newer field counts only away from its default, so that stored runs still resume."""
    settings = asdict(config)
    for each in fields(config):
        if each.name not in _RELEASED_FIELDS and settings[each.name] == each.default:
            del settings[each.name]
    if type(config) is not CFQIConfig:
        settings["code"] = describe(type(config))
    return settings


def _built_in(name: str) -> Any:
    checks.choice("algorithm (your own is module:function)", name, BUILT_IN)
    return (CFQI_VARIANTS | OTHER_RIVALS)[name]
