"""Heads by name. Each is imported on first use, because they bring Numba or PyTorch."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from ham_agents.heads.base import Head
from ham_env import checks
from ham_env.checks import Array
from ham_env.files import PathLike, read_container

HEADS = {
    "max_affine": ("max_affine", "MaxAffine"),
    "icnn": ("icnn", "ICNN"),
    "convex": ("concave_lse", "ConcaveLSE"),
}
CLASSES = HEADS | {
    "soft_max_affine": ("soft_planes", "SoftMaxAffine"),
    "partial_icnn": ("partial_icnn", "PartialICNN"),
}
SHARED = {"max_affine": "soft_max_affine", "icnn": "partial_icnn"}  # their forms that take a context
_EXTRAS = {"icnn": ("torch", "torch"), "convex": ("piqp", "convex")}


def head_class(kind: str) -> Any:
    module, name = CLASSES[checks.choice("head", kind, CLASSES)]
    if kind in _EXTRAS:
        checks.require(*_EXTRAS[kind])
    return getattr(importlib.import_module(f"ham_agents.heads.{module}"), name)


def restore(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Head:
    """The inverse of `Head.describe` and `Head.arrays`."""
    head: Head = head_class(description["kind"])(**description["settings"])
    head.set_arrays(arrays)
    return head


def load(path: PathLike) -> Head:
    """The head, of any class, that its `save` wrote to `path`."""
    with read_container(path, "head") as (description, arrays):
        return restore(description, arrays)
