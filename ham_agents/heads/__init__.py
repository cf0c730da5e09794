"""Concave regression in any dimension. A head is a class of concave functions, with its least-squares fit.

There is no economics here. Start with `base.py`, which defines `Head`, and then read the head that you need.

The paper's three classes, which are concave in every input::

    max_affine.py     MaxAffine: the minimum of K planes
    concave_lse.py    ConcaveLSE: all concave functions, by a quadratic program
    planes.py         the minimum of planes that both of those return
    icnn.py           ICNN: an input convex network in PyTorch, with its optimiser

The smooth heads, which are concave in their last inputs and unrestricted in the first, the context::

    smooth.py         SmoothHead: their common form, and the stages of their fit
    least_squares.py  their loss, and the Levenberg-Marquardt steps that lower it
    partial_icnn.py   PartialICNN: a partially input-concave network
    soft_planes.py    SoftMaxAffine: a soft minimum of planes
    activations.py    the concave activations of those two

What CFQI builds from them::

    by_state.py       a separate head, or a concave spline, for each of finitely many states
    boosted.py        the sum of two smooth heads, of which only the second is refitted
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ham_agents.heads.base import CLASSES, head_class, load

if TYPE_CHECKING:
    from ham_agents.heads.concave_lse import ConcaveLSE
    from ham_agents.heads.icnn import ICNN
    from ham_agents.heads.max_affine import MaxAffine
    from ham_agents.heads.partial_icnn import PartialICNN
    from ham_agents.heads.soft_planes import SoftMaxAffine

__all__ = ["ICNN", "ConcaveLSE", "MaxAffine", "PartialICNN", "SoftMaxAffine", "load"]


def __getattr__(name: str) -> Any:
    for kind, path in CLASSES.items():
        if path.endswith(f":{name}"):
            return head_class(kind)
    raise AttributeError(f"module 'ham_agents.heads' has no attribute {name!r}")
