"""Recording NumPy code as TorchScript, so that no formula is written twice.

The code is run on a `Traced`, which NumPy takes for an array, and which hands each operation to PyTorch.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from ham_agents.heads import activations
from ham_env.checks import Array

# NumPy's functions that PyTorch has under another name, or with other arguments.
_IN_TORCH: dict[str, Callable[..., Any]] = {
    "power": torch.pow,
    "rint": torch.round,
    "equal": torch.eq,
    "empty_like": lambda x, shape: torch.stack([x] * shape[0]),
    "array_split": lambda x, parts: x.tensor_split(int(parts)),
    "moveaxis": lambda x, source, to: x.movedim(int(source), int(to)),
    "concatenate": lambda parts, axis=0: torch.cat(parts, int(axis)),
    "delete": lambda x, at, axis: torch.cat([x[:, : int(at)], x[:, int(at) + 1 :]], axis),
    "take": lambda table, index, mode=None: table.take(index.clamp(0, table.numel() - 1)),
}


class Traced(NDArrayOperatorsMixin):
    """A tensor with the part of an array's interface that the heads and the budget set use."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        options.pop("out", None)  # `a += b` then binds `a` to a new array
        result = (_IN_TORCH.get(name) or getattr(torch, name))(*map(_tensors, arguments), **options)
        return list(map(Traced, result)) if isinstance(result, tuple) else Traced(result)

    def __array_ufunc__(self, ufunc: Any, method: Any, *arguments: Any, **options: Any) -> Any:
        return self.__array_function__(ufunc, (), arguments, options)

    def __getitem__(self, index: Any) -> Traced:
        if isinstance(index, tuple) and isinstance(index[-1], slice) and index[-1].step == -1:
            return Traced(self.tensor.flip(-1))
        return Traced(self.tensor[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.tensor[index] = _tensors(values)

    def __len__(self) -> int:
        return len(self.tensor)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.tensor.shape))

    @property
    def T(self) -> Traced:
        return Traced(self.tensor.T)

    def sum(self, axis: int) -> Traced:
        return Traced(self.tensor.sum(axis))

    def min(self, axis: int) -> Traced:
        return Traced(self.tensor.amin(axis))

    def astype(self, integer: type[np.intp]) -> Traced:
        return Traced(self.tensor.long())

    def any(self) -> bool:
        """Only checks of observations ask this, and the export leaves them out."""
        return False


def _tensors(value: Any) -> Any:
    """A `Traced`, an array or a number as a tensor, and a list of them as a list."""
    if isinstance(value, list):
        return list(map(_tensors, value))
    return value.tensor if isinstance(value, Traced) else torch.as_tensor(np.array(value))


def _soft_log(t: Any) -> tuple[Any, Any, Any]:
    """The value of `activations.soft_log`. The export reads no derivatives."""
    inside = np.maximum(t, activations.LINEAR_BELOW)
    return np.log(np.logaddexp(inside, 0.0)) + (t - inside), 0.0, 0.0


# On arrays, these two run compiled kernels.
activations.exp.register(Traced, np.exp)
activations.soft_log.register(Traced, _soft_log)


def trace(function: Callable[..., Array], *examples: Array) -> Any:
    """A function of batches as TorchScript. It is recorded on the examples' first row, and tested on all."""
    asarray, take = np.asarray, np.take

    # NumPy lets no other class take over `asarray`, nor `take` by its indices.
    def traced_asarray(values: Any, *rest: Any, **options: Any) -> Any:
        return values if isinstance(values, Traced) else asarray(values, *rest, **options)

    def traced_take(table: Any, index: Any, **options: Any) -> Any:
        table = Traced(_tensors(table)) if isinstance(index, Traced) else table
        return take(table, index, **options)

    expected = function(*examples)
    tensors = [torch.as_tensor(each) for each in examples]
    with (
        mock.patch.multiple(np, asarray=traced_asarray, take=traced_take),
        warnings.catch_warnings(action="ignore"),  # that shapes are recorded as constants
    ):
        recorded = torch.jit.trace(
            lambda *batches: _tensors(function(*map(Traced, batches))),
            tuple(each[:1] for each in tensors),
            check_trace=False,
        )
    if not np.allclose(recorded(*tensors).numpy(), expected, rtol=1e-6, atol=1e-9 * np.abs(expected).max()):
        raise RuntimeError("this policy's formulas cannot be recorded as TorchScript. Use save() instead")
    return recorded
