"""A config or a user's function with some settings changed by name, as `--set` does."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from ham_agents.bridge.training import D3RLPY_DEFAULT_GAMMA
from ham_env import checks

# Each of these names stands for that setting of every network, and is a field of this part of a config.
_PARTS = {
    "hidden_units": "encoder_factory",
    "activation": "encoder_factory",
    "lr_scheduler_factory": "optim_factory",
}
_SHORTHANDS = {"learning_rate": ["actor_learning_rate", "critic_learning_rate"]} | {
    name: [f"{network}{part}.{name}" for network in ("", "actor_", "critic_", "value_")]
    for name, part in _PARTS.items()
}


def share_out(kind: str, methods: Iterable[Any], settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For each config or function, the settings that it has. One that none of them has is refused.

    Args:
        kind: "algorithm" or "estimator", for the message.
        methods: Configs, or functions whose settings follow their first two arguments.
        settings: Values by name.
    """
    names = [_argument_names(each, settings) if callable(each) else _field_names(each) for each in methods]
    known = dict.fromkeys(name for each in names for name in each)
    for name in settings:
        if name not in known:
            listed = ", ".join(each for each in known if "." not in each)
            raise ValueError(
                f"no {kind} has the setting {checks.shown(name)}.{checks.suggestion(str(name), known)} "
                f"They have {listed or 'none. The settings of a function are its arguments after the seed'}"
            )
    return [{name: value for name, value in settings.items() if name in each} for each in names]


def overridden(config: Any, settings: Mapping[str, Any]) -> Any:
    """The config with those of the settings that it has. A full name wins over a shorthand."""
    if callable(config):
        return partial(config, **settings)
    for name in sorted(settings, key=lambda name: name not in _SHORTHANDS):
        for path in (*_SHORTHANDS.get(name, ()), name):
            if path in _paths(config):
                config = _replaced(config, path, settings[name])
    return config


def written(settings: Mapping[str, Any]) -> str:
    """The settings as `name=value` pairs, for a run's name."""
    return " ".join(f"{name}={value}".replace(" ", "") for name, value in settings.items())


def layer_widths(value: Any) -> list[int]:
    """A checked `hidden_units`."""
    if isinstance(value, str) or not isinstance(value, Sequence) or not value:
        raise ValueError(f"hidden_units must be a list, such as [256,256], got {checks.shown(value)}")
    return [checks.integer("hidden_units", units, 1, 100_000) for units in value]


def _argument_names(function: Any, given: Iterable[str]) -> list[str]:
    """The arguments after the first two. A function with `**keywords` takes any of the `given` names."""
    try:
        arguments = inspect.signature(partial(function, None, None)).parameters.values()
    except ValueError:
        return []
    return [name for each in arguments for name in (given if each.kind == each.VAR_KEYWORD else [each.name])]


def _field_names(config: Any) -> list[str]:
    """The shorthands that apply to a config, and the paths of its fields."""
    paths = _paths(config)
    return [name for name, meant in _SHORTHANDS.items() if set(meant) & set(paths)] + paths


def _paths(config: Any, prefix: str = "") -> list[str]:
    """A config's fields. A dot reaches into a part, as in `actor_optim_factory.weight_decay`."""
    paths = []
    for name in getattr(type(config), "__dataclass_fields__", ()):
        paths += [prefix + name, *_paths(getattr(config, name), f"{prefix}{name}.")]
    return paths


def _replaced(config: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    old = getattr(config, name)
    new = _replaced(old, rest, value) if rest else _checked(config.__dataclass_fields__[name], old, value)
    return dataclasses.replace(config, **{name: new})


def _checked(field: dataclasses.Field[Any], old: Any, value: Any) -> Any:
    """A field's new value. d3rlpy checks no setting, and would train on with a text or a negative number."""
    name = field.name
    if "dataclasses_json" in field.metadata and not dataclasses.is_dataclass(value):
        return _part(field, value)
    if isinstance(old, bool):
        return checks.flag(name, value)
    if name == "hidden_units":
        return layer_widths(value)
    if name == "activation":
        return checks.choice(name, value, ("relu", "gelu", "tanh", "swish", "geglu", "none"))
    if field.type is int:
        return checks.integer(name, value, 0 if name in ("warmup_steps", "rl_start_step") else 1, 10**9)
    if name == "gamma" and value == D3RLPY_DEFAULT_GAMMA:
        return math.nextafter(value, 1)  # or training would take it as unset
    if field.type is float:
        return checks.number(name, value, 0, 1 if name in ("gamma", "tau", "expectile", "tail") else math.inf)
    return value


def _part(field: dataclasses.Field[Any], value: Any) -> Any:
    """A scaler, an encoder or the like, from its name in d3rlpy's own files."""
    from ham_agents.bridge import adam, scalers  # noqa: F401 (they register their types with d3rlpy)

    spec = value if isinstance(value, Mapping) else {"type": "none" if value is None else value}
    try:
        return field.metadata["dataclasses_json"]["decoder"]({"params": {}, **spec})
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"d3rlpy has no {field.name} {checks.shown(value)}. Give the name of a type, "
            'or {"type": NAME, "params": {...}}'
        ) from error
