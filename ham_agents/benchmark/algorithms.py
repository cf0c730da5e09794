"""What `--algo` may name. `resolve` turns a name, a config or a function into something trainable."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ham_agents.benchmark import baselines
from ham_agents.benchmark.jobs import digest
from ham_agents.benchmark.overrides import overridden, share_out, written
from ham_agents.benchmark.runner import Method, parcel_of
from ham_agents.benchmark.user_code import CodeWalker, released_fields
from ham_agents.bridge import training
from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.learner import LearnerConfig
from ham_agents.model_based.learner import ModelBasedConfig
from ham_env import checks
from ham_env.data.transitions import Transitions

CFQI_VARIANTS = {
    f"cfqi{head_name}{backup_name}": CFQIConfig(head, backup)
    for backup_name, backup in (("", "factored"), ("-sampled", "sampled"))
    for head_name, head in (("", "max_affine"), ("-icnn", "icnn"), ("-convex", "convex"))
} | dict.fromkeys(("model-based", "cfqi-spending"), CFQIConfig(reward="spending"))


def cfqi_no_budget(data: Transitions, seed: int) -> Any:
    """CFQI, told only the discount. The observation is all context, so Q is concave in the action alone."""
    context = range(data.observations.shape[1])
    return CFQIConfig(head="icnn", gamma=data.task.discount, context=context).train(data.to_d3rlpy(), seed)


OTHER_RIVALS: dict[str, Callable[..., Any]] = {
    "cfqi-no-budget": cfqi_no_budget,
    "neural-model": baselines.neural_model,
    "permanent-income": baselines.permanent_income,
    "constant": baselines.best_constant,
}
UNTUNED = {f"{name}-{baselines.SHARED}": name for name in baselines.BASELINES}
BUILT_IN = {**CFQI_VARIANTS, **baselines.BASELINES, **UNTUNED, **OTHER_RIVALS}


class Algorithm(Method):
    """An algorithm, whose parcel holds its config or its training function."""

    def trainer(self) -> Callable[[Transitions, int], Any]:
        """The function `train(dataset, seed)` that returns a policy."""
        spec = self.parcel.open()
        if steps := self.columns["steps"]:
            return partial(training.train, spec, steps=steps)
        return spec if callable(spec) else spec.train  # type: ignore[no-any-return]


def resolve(spec: Any, steps: int, name: str | None = None, tier: str = baselines.SHARED) -> Algorithm:
    """An algorithm, ready to be trained here or on a worker.

    Args:
        spec: A built-in name, "module:attribute", a function, or a config of ours or of d3rlpy.
        steps: Gradient steps, if it is d3rlpy's.
        name: Its name in the results, if not its own.
        tier: Whose tuned settings a built-in baseline gets, such as "medium" or "life-cycle/medium". It falls
            back on the former if it had no search on that family.
    """
    if isinstance(spec, str) and spec in UNTUNED:
        return resolve(UNTUNED[spec], steps, name or spec)
    if isinstance(spec, str) and spec in baselines.BASELINES:
        winners = baselines.winners()[spec]
        tier = next(each for each in (tier, tier.rpartition("/")[2], baselines.SHARED) if each in winners)
        algorithm = resolve(baselines.baseline_config(spec, winners[tier]), steps, name or spec)
        algorithm.columns.update(tuned_for=tier, tuned=written(winners[tier]))
        return algorithm
    parcel = parcel_of("algorithm", spec, name, BUILT_IN)
    spec = parcel.open()
    identity = parcel.identity
    if isinstance(spec, str):  # a module's attribute that names an algorithm in turn
        return resolve(spec, steps, parcel.name, tier)
    if training.is_d3rlpy_config(spec):
        return Algorithm(parcel.name, parcel, identity, {"steps": steps})
    if type(spec) is ModelBasedConfig:  # keyed as its other name, which stored runs have
        identity = _cfqi_identity(CFQIConfig(reward="spending", **vars(spec)))
    elif isinstance(spec, LearnerConfig):
        spec.require_extras()
        identity = _cfqi_identity(spec)
    elif not callable(spec) or isinstance(spec, type):
        raise ValueError(
            f"an algorithm must be a name, a config or train(dataset, seed), got {checks.shown(spec)}"
        )
    if spec is baselines.neural_model or spec is cfqi_no_budget:
        checks.require("torch", "torch")
    for rival, function in OTHER_RIVALS.items():
        if function is spec:  # a hash of our own bytecode would differ between versions of Python
            identity = digest(rival)
    return Algorithm(parcel.name, parcel, identity, {"steps": None})


def with_settings(algorithms: list[Algorithm], settings: Mapping[str, Any]) -> list[Algorithm]:
    """Each algorithm takes the settings that it has, and shows them in its name."""

    def changed(algorithm: Algorithm, values: Mapping[str, Any]) -> Algorithm:
        if not values:
            return algorithm
        new = resolve(overridden(algorithm.parcel.open(), values), 1, f"{algorithm.name} {written(values)}")
        return replace(new, columns=algorithm.columns | {"set": written(values)})

    shares = share_out("algorithm", [each.parcel.open() for each in algorithms], settings)
    return list(map(changed, algorithms, shares))


def _cfqi_identity(config: LearnerConfig) -> str:
    """A hash of the config's fields and, if it is a user's subclass, of its code."""
    settings = released_fields(config)
    if config.reward == "raw":  # the first release had no such field
        del settings["reward"]
    if type(config) is not CFQIConfig:
        settings["code"] = CodeWalker(type(config)).description
    return digest(settings)
