"""Calling a policy that is written in PyTorch, without importing PyTorch."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ham_env.checks import Array


def call(function: Callable[..., Any], batch: Array, options: Mapping[str, Any]) -> Any:
    """`function(batch, **options)`, with the batch as a tensor if the function needs one.

    A `torch.nn.Module` gets a tensor of its own dtype, on its device. Any other function gets the array and,
    if it cannot take one, a tensor. A module, or the owner of a method, is in evaluation mode meanwhile.
    """
    torch = sys.modules.get("torch")
    if torch is None:  # then the policy cannot be using it
        return function(batch, **options)
    owner = function if isinstance(function, torch.nn.Module) else getattr(function, "__self__", None)
    module = owner if isinstance(owner, torch.nn.Module) else None
    with _evaluating(module):
        if module is function:
            return function(_to_tensor(torch, batch, module), **options)
        try:
            return function(batch, **options)
        except (TypeError, AttributeError, RuntimeError) as error:
            if "ndarray" not in str(error):
                raise
            try:
                return function(_to_tensor(torch, batch, module), **options)
            except Exception as second:
                error.add_note(f"Given a tensor instead of an array, the policy raised {second!r}")
                raise error from None


def to_numpy(values: Any) -> Any:
    """A tensor's values as an array, whatever its device, dtype and gradient. Anything else is unchanged."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    if torch is not None and isinstance(values, list):
        return [to_numpy(row) for row in values]
    return values


def _to_tensor(torch: Any, batch: Array, module: Any) -> Any:
    weights = () if module is None else itertools.chain(module.parameters(), module.buffers())
    like = next((weight for weight in weights if weight.is_floating_point()), None)
    tensor = torch.from_numpy(batch.copy())
    return tensor if like is None else tensor.to(like.device, like.dtype)


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    """Turn off dropout and the updates of batch normalisation, and then restore each layer's mode."""
    training = (
        [] if module is None else [layer for layer in module.modules() if getattr(layer, "training", False)]
    )
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True
