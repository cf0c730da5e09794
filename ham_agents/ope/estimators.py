"""What `--estimator` may name, each turned into a function `estimate(dataset, policy, seed)`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import ham_env
from ham_agents.benchmark.jobs import digest
from ham_agents.benchmark.overrides import setting_names, written
from ham_agents.benchmark.parcel import Parcel, imported
from ham_agents.ope.fitted_q import STEPS, fqe
from ham_agents.ope.importance import doubly_robust, wis
from ham_agents.ope.model import model_based
from ham_env import checks
from ham_env.data.exports import import_d3rlpy
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import Policy


def exact(dataset: Transitions, policy: Policy, seed: int = 0) -> float:
    """The true value. It is a check and no estimator, since it solves the true model."""
    return ham_env.solve_policy(policy, dataset.make_env()).value_at_reset


BUILT_IN = {
    "fqe": fqe,
    "wis": wis,
    "doubly-robust": doubly_robust,
    "model-based": model_based,
    "exact": exact,
}


@dataclass(frozen=True)
class Estimator:
    """An estimator, ready to be sent to a worker.

    Attributes:
        name: Its name in the results, which shows its settings.
        parcel: Its function.
        settings: Keyword arguments for that function.
        identity: A hash that changes whenever its settings or the user's code do.
    """

    name: str
    parcel: Parcel
    settings: dict[str, Any]
    identity: str


def resolve_all(
    specs: Sequence[tuple[str | None, Any]], settings: Mapping[str, Any], steps: int
) -> list[Estimator]:
    """From built-in names, `"module:attribute"` and functions. Each takes the settings that it has."""
    estimators, known = [], dict[str, None]()
    for given, spec in specs:
        name, parcel = _parcel(given, spec)
        function = parcel.open()
        names = setting_names(partial(function, None), settings)  # one more argument than `train` has
        known |= dict.fromkeys(names)
        own = {key: value for key, value in settings.items() if key in names}
        _require_arguments(name, function, own)
        if function is fqe:
            import_d3rlpy()  # if it is missing, say so before any run
            own = own if steps == STEPS else {"steps": steps} | own
        shipped = next((key for key, each in BUILT_IN.items() if each is function), None)
        code = [shipped, repr(function.__defaults__)] if shipped else parcel.identity
        identity = digest([code, Parcel(name, sorted(own.items())).identity])
        estimators.append(Estimator(f"{name} {written(own)}" if own else name, parcel, own, identity))
    for key in settings:
        if key not in known:
            listed = ", ".join(known) or "none. A function's settings are its arguments after the seed"
            hint = checks.suggestion(str(key), known)
            raise ValueError(f"no estimator has the setting {checks.shown(key)}.{hint} They have {listed}")
    return estimators


def _parcel(name: str | None, spec: Any) -> tuple[str, Parcel]:
    if not isinstance(spec, str):
        name = name or str(getattr(spec, "__name__", type(spec).__name__))
        parcel = Parcel(name, spec)
    elif ":" in spec:
        name, parcel = name or spec, imported(spec, "estimator")
    else:
        name = name or spec
        parcel = Parcel(
            name, BUILT_IN[checks.choice("estimator (your own is module:function)", spec, BUILT_IN)]
        )
    if not callable(function := parcel.open()) or isinstance(function, type):
        raise ValueError(
            f"an estimator must be a name or estimate(dataset, policy, seed), got {checks.shown(function)}"
        )
    return name, parcel


def _require_arguments(name: str, function: Any, settings: Mapping[str, Any]) -> None:
    try:
        inspect.signature(function).bind(None, None, 0, **settings)
    except TypeError as error:
        raise ValueError(f"{name} cannot be called as estimate(dataset, policy, seed): {error}") from error
