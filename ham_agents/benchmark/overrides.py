"""A config or a user's `train` with some settings changed by name, as `ham benchmark --set` does."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from ham_agents.bridge.training import D3RLPY_DEFAULT_GAMMA
from ham_env import checks

# Names that stand for a setting of every network.
_SHORTHANDS = {
    "learning_rate": ("actor_learning_rate", "critic_learning_rate"),
    **{
        name: tuple(f"{network}{part}.{name}" for network in ("", "actor_", "critic_", "value_"))
        for name, part in (
            ("hidden_units", "encoder_factory"),
            ("activation", "encoder_factory"),
            ("lr_scheduler_factory", "optim_factory"),
        )
    },
}
_SHARES = ("gamma", "tau", "expectile", "tail")


def setting_names(spec: Any, given: Iterable[str] = ()) -> list[str]:
    """What can be set: a config's fields, or the arguments of `train` after the dataset and the seed.

    A function with `**keywords` takes any of the `given` names.
    """
    if not callable(spec):
        return _field_names(spec)
    try:
        parameters = list(inspect.signature(spec).parameters.values())
    except (TypeError, ValueError):
        return []
    filled = [each.name for each in parameters[:2] if each.kind <= each.POSITIONAL_OR_KEYWORD]
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    if any(each.kind == each.VAR_KEYWORD for each in parameters):
        names += given
    return [name for name in names if name not in filled]


def _field_names(config: Any) -> list[str]:
    """A dot reaches into a part, as in `actor_optim_factory.weight_decay`."""
    if not dataclasses.is_dataclass(config) or callable(config):
        return []
    names = []
    for field in dataclasses.fields(config):
        inner = _field_names(getattr(config, field.name))
        names += [field.name, *(f"{field.name}.{name}" for name in inner)]
    return [short for short, meant in _SHORTHANDS.items() if set(meant) & set(names)] + names


def overridden(config: Any, settings: Mapping[str, Any]) -> Any:
    """The config with those of the settings that it has. A full name wins over a shorthand."""
    if callable(config):
        return partial(config, **settings)
    for name in sorted(settings, key=lambda name: name not in _SHORTHANDS):
        for path in (*_SHORTHANDS.get(name, ()), name):
            if _has(config, path):
                config = _replaced(config, path, settings[name])
    return config


def written(settings: Mapping[str, Any]) -> str:
    """The settings as `name=value` pairs, for a run's name."""
    return " ".join(f"{name}={value}".replace(" ", "") for name, value in settings.items())


def _has(config: Any, path: str) -> bool:
    name, _, rest = path.partition(".")
    fields = dataclasses.fields(config) if dataclasses.is_dataclass(config) else ()
    return any(field.name == name for field in fields) and (not rest or _has(getattr(config, name), rest))


def _replaced(config: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    old, field = getattr(config, name), next(f for f in dataclasses.fields(config) if f.name == name)
    new = _replaced(old, rest, value) if rest else _checked(field, old, value)
    return dataclasses.replace(config, **{name: new})


def _checked(field: dataclasses.Field[Any], old: Any, value: Any) -> Any:
    """d3rlpy checks no setting, and would train on with a text or a negative number."""
    name = field.name
    if "dataclasses_json" in field.metadata and not dataclasses.is_dataclass(value):
        return _part(field, value)
    if isinstance(old, bool):
        return checks.flag(name, value)
    if name == "hidden_units":
        if not isinstance(value, list | tuple) or not value:
            raise ValueError(f"hidden_units must be a list, such as [256,256], got {checks.shown(value)}")
        return [checks.integer(name, units, 1, 100_000) for units in value]
    if name == "activation":
        return checks.choice(name, value, ("relu", "gelu", "tanh", "swish", "geglu", "none"))
    if field.type is int:
        return checks.integer(name, value, 1, 10**9)
    if name == "gamma" and value == D3RLPY_DEFAULT_GAMMA:
        return math.nextafter(value, 1)  # or training would take it as unset
    if field.type is float:
        return checks.number(name, value, 0, 1 if name in _SHARES else math.inf)
    return value


def _part(field: dataclasses.Field[Any], value: Any) -> Any:
    """A scaler, an encoder or the like, from its name in d3rlpy's own files."""
    from ham_agents.bridge import adam, scalers, stretching  # noqa: F401 (they register their types with d3rlpy)

    spec = value if isinstance(value, Mapping) else {"type": "none" if value is None else value}
    try:
        return field.metadata["dataclasses_json"]["decoder"]({"params": {}, **spec})
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"d3rlpy has no {field.name} {checks.shown(value)}. Give the name of a type, "
            'or {"type": NAME, "params": {...}}'
        ) from error
