"""Concave regression in any dimension. There is no economics here."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ham_agents.heads.registry import CLASSES, head_class, load

if TYPE_CHECKING:
    from ham_agents.heads.concave_lse import ConcaveLSE
    from ham_agents.heads.icnn import ICNN
    from ham_agents.heads.max_affine import MaxAffine
    from ham_agents.heads.partial_icnn import PartialICNN
    from ham_agents.heads.soft_planes import SoftMaxAffine

__all__ = ["ICNN", "ConcaveLSE", "MaxAffine", "PartialICNN", "SoftMaxAffine", "load"]


def __getattr__(name: str) -> Any:
    for kind, (_, class_name) in CLASSES.items():
        if name == class_name:
            return head_class(kind)
    raise AttributeError(f"module 'ham_agents.heads' has no attribute {name!r}")
