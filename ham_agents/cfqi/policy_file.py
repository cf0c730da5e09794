"""A learned Q-function as a JSON header and plain arrays, with no pickle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from ham_agents.cfqi.feasible import Supports
from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.q_function import FittedQ, LearnedQ, Piece
from ham_agents.cfqi.shared_q import SharedQ, context
from ham_agents.cfqi.support import Support
from ham_agents.cfqi.units import Units
from ham_agents.heads.registry import restore
from ham_agents.heads.smooth import SmoothHead
from ham_agents.heads.splines import ConcaveSplines
from ham_agents.model_based import utility_file
from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.catalog.registry import defaults_of, full_id
from ham_env.economy.states import StateTable
from ham_env.economy.task import Task
from ham_env.economy.utility import PeriodUtility, Power, Separable
from ham_env.files import PathLike, read_container, write_container
from ham_env.household.best_response import EulerQ
from ham_env.household.labor_supply import allocate

_SUPPORTS = ("support", "hours_support")


def flatten(q: FittedQ | EulerQ) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(q, EulerQ):
        header, arrays = _flatten_euler(q)
    else:
        header, arrays = _flatten_shared(q) if isinstance(q, SharedQ) else _flatten_heads(cast(LearnedQ, q))
    task = q.task.to_json()
    if "economy" in (schedule := task["budget"].get("schedule", {})):  # a user's own tax
        schedule["economy"] = full_id(schedule["economy"])
    return {"task": task, **header}, arrays


def unflatten(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> FittedQ | EulerQ:
    task = Task.from_json(header["task"], defaults_of)
    if "shared" in header:
        return _unflatten_shared(task, header, arrays)
    return (_unflatten_euler if "utility" in header else _unflatten_heads)(task, header, arrays)


def _flatten_euler(q: EulerQ) -> tuple[dict[str, Any], dict[str, Array]]:
    states = q.states.cohorts[0] if q.states.cohorts else q.states
    arrays = {"transition": states.transition, "discount": q.states.discount, "grid": q.grid}
    header, tables = utility_file.flatten(q.utility, q.task)
    return header, arrays | {"c_endogenous": q.c_endogenous} | tables


def _unflatten_euler(task: Task, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> EulerQ:
    utility, size = utility_file.unflatten(header, arrays, task), len(task.states.levels)
    grid, transition = (
        checks.array("grid", arrays["grid"], 1),
        checks.array("transition", arrays["transition"], 2),
    )
    name = "c_endogenous" if "c_endogenous" in arrays else "content"
    c, discount = checks.array(name, arrays[name], 2), arrays.get("discount", np.full(size, task.discount))
    square = (size // getattr(task.states, "ages", 1),) * 2
    if (
        c.shape != (size, len(grid))
        or transition.shape != square
        or discount.shape != (size,)
        or len(grid) < 3
    ):
        raise ValueError("its tables do not fit the task's spaces")
    states = task.table(transition, checks.array("discount", discount, 1))
    return EulerQ(
        task, utility, states, grid, _from_content(task, utility, states, c) if name == "content" else c
    )


def _from_content(task: Task, utility: PeriodUtility, states: StateTable, content: Array) -> Array:
    """Earlier releases stored the expenditure on goods and leisure, plus the utility's shift."""
    expenditure, budget, of_spending = content - utility.of_spending.shift, task.budget, utility.of_spending
    if not budget.max_hours:
        return expenditure
    c = allocate(Period(budget, utility), [0.0] * budget.assets, states.entries, expenditure)[0]
    # Below 0 it stood for a marginal utility that rose on from that of working the most and spending nothing.
    assert isinstance(utility, Separable) and utility.disutility is not None
    worth = budget.net_wage * states.entries[0] * of_spending.marginal(np.zeros(1))
    excess = np.maximum(
        utility.disutility.marginal(budget.max_hours) / np.where(worth > 0, worth, np.inf), 1.0
    )
    return np.where(expenditure > 0, c, of_spending.spending_at(excess * of_spending.marginal(expenditure)))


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
            heads[role] = restore(description, _under(f"{index}.{role}.", arrays))
            if (
                heads[role].inputs
                != task.budget.assets + task.action_size * (role == "present") + task.states.inputs
            ):
                raise ValueError(f"the {role} head of piece {index} does not fit the task's spaces")
        heads |= zip(_SUPPORTS, _supports(index, arrays), strict=True)
        q.pieces.append(Piece(**heads))
    if len(q.pieces) != task.states.size:
        raise ValueError(f"it has {len(q.pieces)} pieces for {len(task.labor)} labor levels")
    return q


def _flatten_shared(q: SharedQ) -> tuple[dict[str, Any], dict[str, Array]]:
    heads = {f"present{index}": head for index, head in enumerate(q.present)}
    arrays = {"support_of": q.support_of.astype(float)}
    if isinstance(q.future, SmoothHead):
        heads["future"] = q.future
    elif q.future:
        arrays |= {f"splines.{name}": values for name, values in asdict(q.future).items()}
    for role, head in heads.items():
        arrays |= {f"{role}.{name}": values for name, values in head.arrays().items()}
    for index, pair in enumerate(q.supports):
        arrays |= {f"{index}.{name}": each.table for name, each in zip(_SUPPORTS, pair, strict=True) if each}
    return {"offset": q.offset, "shared": {role: head.describe() for role, head in heads.items()}}, arrays


def _unflatten_shared(task: Task, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> SharedQ:
    assets = task.budget.assets
    free = context(task, task.observe(np.zeros((1, assets)), np.zeros(1, np.intp))).shape[1]
    heads: dict[str, SmoothHead] = {}
    for role, description in header["shared"].items():
        head = restore(description, _under(f"{role}.", arrays))
        inputs = free + assets + task.action_size * (role != "future")
        if not isinstance(head, SmoothHead) or (head.context, head.inputs) != (free, inputs):
            raise ValueError(f"the {role} head does not fit the task's spaces")
        heads[role] = head
    future: SmoothHead | ConcaveSplines | None = heads.pop("future", None)
    if stored := _under("splines.", arrays):
        future = ConcaveSplines(
            *(
                checks.array(name, stored[name], axes)
                for name, axes in (("knots", 1), ("slopes", 2), ("last", 1))
            )
        )
        size = len(task.states.levels)
        if (future.slopes.shape, len(future.last)) != ((size, len(future.knots)), size):
            raise ValueError("its splines do not fit the task's states")
    support_of, pieces = (
        checks.array("support_of", arrays["support_of"], 1).astype(np.intp),
        task.states.size,
    )
    if not heads or len(support_of) != pieces or not 0 <= support_of.min() <= support_of.max() < pieces:
        raise ValueError("its heads and supports do not cover the task's states")
    supports = [_supports(index, arrays) for index in range(support_of.max() + 1)]
    offset = checks.number("offset", header["offset"])
    return SharedQ(task, list(heads.values()), future, supports, support_of, offset)


def _supports(index: int, arrays: Mapping[str, Array]) -> Supports:
    own = _under(f"{index}.", arrays)
    savings, hours = (
        Support(checks.array(name, own[name], 2)) if name in own else None for name in _SUPPORTS
    )
    return savings, hours


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def save(path: PathLike, config: Mapping[str, Any], q: FittedQ | EulerQ, overwrite: bool) -> None:
    header, arrays = flatten(q)
    write_container(path, "policy", {**header, "config": config}, arrays, overwrite)


@contextmanager
def read(path: PathLike) -> Iterator[tuple[dict[str, Any], FittedQ | EulerQ]]:
    with read_container(path, "policy") as (header, arrays):
        yield header["config"], unflatten(header, arrays)
