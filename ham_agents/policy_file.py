"""A fitted learner as a JSON header and plain arrays, with no pickle.

    config, task                    its settings, and a household's `Task`
    utility, transition, ...        a model-based Q, which `model_based/policy_file.py` describes
offset                          Q's constant
box, box.*                      a problem that is not a household
support_of, G.support, ...      a household's group of each state, and group G's hulls
shared, present0.*, future.*    smooth heads, by their role
splines.*                       or the continuation value as splines
pieces, units, S.present.*      or the paper's heads for state S, by their role
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ham_agents.cfqi.box import BoxProblem
from ham_agents.cfqi.household import HouseholdProblem, InSavings, KnownReward
from ham_agents.cfqi.learner import CFQI, CFQIConfig
from ham_agents.cfqi.q_function import FittedQ
from ham_agents.heads.base import restore
from ham_agents.heads.by_state import ConcaveSplines, Curves, HeadsByState, SplinesByState
from ham_agents.heads.smooth import SmoothHead
from ham_agents.learner import Learner
from ham_agents.model_based import policy_file as model_based
from ham_agents.model_based.learner import ModelBased, ModelBasedConfig
from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.catalog.registry import defaults_of, full_id
from ham_env.economy.task import Task
from ham_env.economy.utility import Power
from ham_env.files import PathLike, read_container, write_container

Flat = tuple[dict[str, Any], dict[str, Array]]  # a header, and its arrays


def save(learner: Learner, path: PathLike, overwrite: bool) -> None:
    """Write the learner to an HDF5 file."""
    write_container(path, "policy", *flatten(learner), overwrite)


def load(path: PathLike) -> Learner:
    """The fitted learner whose `save` wrote the HDF5 file at `path`. Nothing in the file is run as code."""
    with read_container(path, "policy") as (header, arrays):
        return unflatten(header, arrays)


def flatten(learner: Learner) -> Flat:
    """The learner's settings and its Q-function."""
    q = learner.q_function
    inner = getattr(q, "fitted", getattr(q, "solved", q))
    header, arrays = _flatten_q(inner) if isinstance(inner, FittedQ) else model_based.flatten(inner)
    if hasattr(q, "task"):
        header["task"] = q.task.to_json()
        if "economy" in (schedule := header["task"]["budget"].get("schedule", {})):  # a user's own tax
            schedule["economy"] = full_id(schedule["economy"])
    return header | {"config": asdict(learner.config)}, arrays


def unflatten(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Learner:
    """The inverse of `flatten`."""
    task = Task.from_json(header["task"], defaults_of) if "task" in header else None
    if task and "utility" in header:
        q = model_based.unflatten(task, header, arrays)
    else:
        q = _unflatten_q(task, header, arrays)
    if "head" in header["config"]:
        return CFQI(CFQIConfig(**header["config"]), q)
    return ModelBased(ModelBasedConfig(**header["config"]), q)


def _flatten_q(q: FittedQ) -> Flat:
    """All of the Q-function but a household's task."""
    header: dict[str, Any] = {"offset": q.offset}
    arrays: dict[str, Array] = {}
    problem: Any = q.problem

    def put(prefix: str, named: Mapping[str, Any]) -> None:
        arrays.update({f"{prefix}.{name}": np.asarray(values, float) for name, values in named.items()})

    def stored(prefix: str, head: Any) -> Any:
        if isinstance(head, KnownReward):
            return {"kind": "known", "settings": asdict(head.utility)}
        put(prefix, head.arrays())
        return head.describe()

    if isinstance(problem, BoxProblem):
        put("box", vars(problem))
    else:
        arrays["support_of"] = problem.groups.astype(float)
        header["units"] = {"money": problem.money, "labor": problem.labor}
        for name, hulls in (("support", problem.savings_support), ("hours_support", problem.hours_support)):
            arrays.update(
                {f"{group}.{name}": table for group, table in enumerate(hulls.tables if hulls else ())}
            )

    if isinstance(first := q.present[0], HeadsByState):
        roles: dict[str, Any] = {"present": first} | ({"future": q.future} if q.future else {})
        header.setdefault("units", {})["reward"] = first.size
        header["pieces"] = [
            {role: stored(f"{state}.{role}", head.pieces[state]) for role, head in roles.items()}
            for state in range(len(first.pieces))
        ]
        return header, arrays
    roles = {f"present{index}": head for index, head in enumerate(q.present)}
    if isinstance(q.future, SplinesByState):
        put("splines", asdict(q.future.splines))
    elif q.future:
        roles["future"] = q.future
    return header | {"shared": {role: stored(role, head) for role, head in roles.items()}}, arrays


def _unflatten_q(task: Task | None, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Any:
    """The inverse of `_flatten_q`. A household's Q comes as `InSavings`."""
    units = {name: checks.number(name, value) for name, value in header.get("units", {}).items()}
    problem: Any = _household(task, units, arrays) if task else _box(_under("box.", arrays))

    heads: dict[str, Any] = {}
    if "pieces" in header:
        if len(header["pieces"]) != (task.states.size if task else 1):
            raise ValueError(f"its {len(header['pieces'])} pieces are not one for each state")
        for role in header["pieces"][0]:
            pieces = [
                KnownReward(Power(**each[role]["settings"]), task, task.labor[state])
                if task and each[role]["kind"] == "known"
                else restore(each[role], _under(f"{state}.{role}.", arrays))
                for state, each in enumerate(header["pieces"])
            ]
            heads[role] = problem.by_state(pieces, units.get("reward", 1.0), *[True] * (role == "future"))
            if {each.inputs for each in pieces} != {len(heads[role].columns)}:
                raise ValueError(f"the {role} heads do not fit the task's spaces")
    else:
        state_size = problem.state_inputs(np.ones((1, problem.observation_size))).shape[1]
        for role, description in header["shared"].items():
            head = heads[role] = restore(description, _under(f"{role}.", arrays))
            shape = problem.context_size, state_size + problem.action_size * (role != "future")
            if not isinstance(head, SmoothHead) or (head.context, head.inputs) != shape:
                raise ValueError(f"the {role} head does not fit the task's spaces")

    future = heads.pop("future", None)
    if task and (stored := _under("splines.", arrays)):
        axes = {"knots": 1, "slopes": 2, "last": 1}
        splines = ConcaveSplines(*(checks.array(name, stored[name], axes[name]) for name in axes))
        size = len(task.states.levels)
        if (splines.slopes.shape, len(splines.last)) != ((size, len(splines.knots)), size):
            raise ValueError("its splines do not fit the task's states")
        future = SplinesByState(splines, problem.neighbours)
    if not heads:
        raise ValueError("it has no head")
    q = FittedQ(problem, list(heads.values()), future, checks.number("offset", header["offset"]))
    return InSavings(q, problem) if task else q


def _household(task: Task, units: Mapping[str, float], arrays: Mapping[str, Array]) -> HouseholdProblem:
    """Files without `support_of` have a group for each state, and those without units have units of 1."""
    size = task.states.size
    groups = checks.array("support_of", arrays.get("support_of", np.arange(size)), 1).astype(np.intp)
    if len(groups) != size or not 0 <= groups.min() <= groups.max() < size:
        raise ValueError("its supports do not cover the task's states")
    savings, hours = (
        Curves([checks.array(name, arrays[f"{group}.{name}"], 2) for group in range(groups.max() + 1)])
        if f"0.{name}" in arrays
        else None
        for name in ("support", "hours_support")
    )
    return HouseholdProblem(task, groups, savings, hours, units.get("money", 1.0), units.get("labor", 1.0))


def _box(stored: Mapping[str, Array]) -> BoxProblem:
    for name, values in stored.items():
        checks.finite(name, np.atleast_1d(values))
    problem = BoxProblem(**stored)  # type: ignore[arg-type]
    return replace(
        problem,
        discount=float(problem.discount),
        columns=problem.columns.astype(np.intp),
        context_size=int(problem.context_size),
    )


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
