"""A learned Q-function as a JSON header and plain arrays, with no pickle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.q_function import LearnedQ, Piece
from ham_agents.cfqi.support import Support
from ham_agents.heads.registry import restore
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.files import PathLike, read_container, write_container
from ham_env.economy.task import Task
from ham_env.economy.utility import Utility


def flatten(q: LearnedQ) -> tuple[dict[str, Any], dict[str, Array]]:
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
        if piece.support:
            arrays[f"{index}.support"] = piece.support.table
    return {"task": q.task.to_json(), "offset": q.offset, "pieces": pieces}, arrays


def unflatten(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> LearnedQ:
    task = Task.from_json(header["task"])
    q = LearnedQ(task, offset=checks.number("offset", header["offset"]))
    for index, described in enumerate(header["pieces"]):
        heads: dict[str, Any] = {}
        for role, description in described.items():
            if description["kind"] == "known":
                heads[role] = KnownReward(Utility(**description["settings"]), task.budget, task.labor[index])
                continue
            prefix = f"{index}.{role}."
            own = {
                name.removeprefix(prefix): values
                for name, values in arrays.items()
                if name.startswith(prefix)
            }
            heads[role] = restore(description, own)
            if heads[role].inputs != task.budget.assets * (2 if role == "present" else 1) + task.continuous:
                raise ValueError(f"the {role} head of piece {index} does not fit the task's spaces")
        table = arrays.get(f"{index}.support")
        q.pieces.append(
            Piece(**heads, support=None if table is None else Support(checks.array("support", table, 2)))
        )
    if len(q.pieces) != (1 if task.continuous else len(task.labor)):
        raise ValueError(f"it has {len(q.pieces)} pieces for {len(task.labor)} labor levels")
    return q


def save(path: PathLike, config: Mapping[str, Any], q: LearnedQ, overwrite: bool) -> None:
    header, arrays = flatten(q)
    write_container(path, "policy", {**header, "config": config}, arrays, overwrite)


@contextmanager
def read(path: PathLike) -> Iterator[tuple[dict[str, Any], LearnedQ]]:
    with read_container(path, "policy") as (header, arrays):
        yield header["config"], unflatten(header, arrays)
