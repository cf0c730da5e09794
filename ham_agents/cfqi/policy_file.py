"""A learned Q-function as a JSON header and plain arrays, with no pickle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.q_function import LearnedQ, Piece
from ham_agents.cfqi.support import Support
from ham_agents.cfqi.units import Units
from ham_agents.heads.registry import restore
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.files import PathLike, read_container, write_container
from ham_env.economy.task import Task
from ham_env.economy.toil import Toil
from ham_env.economy.utility import Power, Tabulated
from ham_env.population.best_response import EulerQ

_SUPPORTS = ("support", "hours_support")


def flatten(q: LearnedQ | EulerQ) -> tuple[dict[str, Any], dict[str, Array]]:
    header, arrays = _flatten_heads(q) if isinstance(q, LearnedQ) else _flatten_euler(q)
    return {"task": q.task.to_json(), **header}, arrays


def unflatten(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> LearnedQ | EulerQ:
    task = Task.from_json(header["task"])
    return (_unflatten_euler if "utility" in header else _unflatten_heads)(task, header, arrays)


def _flatten_euler(q: EulerQ) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays, utility = {"transition": q.transition, "grid": q.grid, "content": q.content}, q.utility
    if q.toil:
        arrays |= {"toil_nodes": q.toil.nodes, "toil_log_marginal": q.toil.log_marginal}
    if isinstance(utility, Power):
        return {"utility": asdict(utility)}, arrays
    assert isinstance(utility, Tabulated)
    table = {"nodes": utility.nodes, "log_marginal": utility.log_marginal}
    return {"utility": {"shift": utility.shift, "offset": utility.offset}}, arrays | table


def _unflatten_euler(task: Task, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> EulerQ:
    axes = {
        "transition": 2,
        "grid": 1,
        "content": 2,
        "nodes": 1,
        "log_marginal": 1,
        "toil_nodes": 1,
        "toil_log_marginal": 1,
    }
    own = {name: checks.array(name, arrays[name], axes[name]) for name in axes if name in arrays}
    settings = {name: checks.number(name, value) for name, value in header["utility"].items()}
    states, grid = len(task.states.levels), own["grid"]
    if (
        own["content"].shape != (states, len(grid))
        or own["transition"].shape != (states,) * 2
        or len(grid) < 3
    ):
        raise ValueError("its tables do not fit the task's spaces")
    utility = (
        Tabulated(own["nodes"], own["log_marginal"], **settings) if "nodes" in own else Power(**settings)
    )
    toil = Toil(own["toil_nodes"], own["toil_log_marginal"]) if task.budget.max_hours else None
    for nodes, heights in (utility.table, *([(toil.nodes, toil.log_marginal)] if toil else ())):
        if not 2 <= len(nodes) == len(heights):
            raise ValueError("its table of marginal utility is cut short")
    return EulerQ(task, utility, own["transition"], grid, own["content"], toil)


def _flatten_heads(q: LearnedQ) -> tuple[dict[str, Any], dict[str, Array]]:
    pieces: list[dict[str, Any]] = []
    arrays: dict[str, Array] = {}
    for index, piece in enumerate(q.pieces):
        pieces.append({})
        for role, head in (("present", piece.present), ("future", piece.future)):
            if isinstance(head, KnownReward):
                pieces[-1][role] = {"kind": "known", "settings": asdict(head.utility)}
            elif head is not None:
                pieces[-1][role] = head.describe()
                arrays |= {f"{index}.{role}.{name}": values for name, values in head.arrays().items()}
        arrays |= {f"{index}.{name}": each.table for name in _SUPPORTS if (each := getattr(piece, name))}
    units = {} if q.units == Units() else {"units": asdict(q.units)}
    return {"offset": q.offset, "pieces": pieces, **units}, arrays


def _unflatten_heads(task: Task, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> LearnedQ:
    units = Units(**{name: checks.number(name, value) for name, value in header.get("units", {}).items()})
    q = LearnedQ(task, offset=checks.number("offset", header["offset"]), units=units)
    for index, described in enumerate(header["pieces"]):
        heads: dict[str, Any] = {}
        for role, description in described.items():
            if description["kind"] == "known":
                heads[role] = KnownReward(Power(**description["settings"]), task.budget, task.labor[index])
                continue
            prefix = f"{index}.{role}."
            own = {
                name.removeprefix(prefix): values
                for name, values in arrays.items()
                if name.startswith(prefix)
            }
            heads[role] = restore(description, own)
            if (
                heads[role].inputs
                != task.budget.assets + task.action_size * (role == "present") + task.states.inputs
            ):
                raise ValueError(f"the {role} head of piece {index} does not fit the task's spaces")
        for name in _SUPPORTS:
            if (table := arrays.get(f"{index}.{name}")) is not None:
                heads[name] = Support(checks.array(name, table, 2))
        q.pieces.append(Piece(**heads))
    if len(q.pieces) != task.states.pieces:
        raise ValueError(f"it has {len(q.pieces)} pieces for {len(task.labor)} labor levels")
    return q


def save(path: PathLike, config: Mapping[str, Any], q: LearnedQ | EulerQ, overwrite: bool) -> None:
    header, arrays = flatten(q)
    write_container(path, "policy", {**header, "config": config}, arrays, overwrite)


@contextmanager
def read(path: PathLike) -> Iterator[tuple[dict[str, Any], LearnedQ | EulerQ]]:
    with read_container(path, "policy") as (header, arrays):
        yield header["config"], unflatten(header, arrays)
