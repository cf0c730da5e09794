"""An input convex network (Amos et al., 2017) as pure functions of its layers.

A layer is one matrix `[W_y | W_x | b]`: it maps the last layer's output y, the input x and 1 to its
pre-activations. The network is convex in x because W_y ≥ 0 and the activation is convex and increasing.
The last layer has one unit and no activation. `sharpness` is softplus's: 1 is plain, infinity is ReLU.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor


def forward(layers: list[Tensor], x: Tensor, sharpness: float) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """The output, each layer's inputs, and each hidden layer's pre-activations."""
    passed = torch.cat([x, torch.ones_like(x[:, :1])], 1)
    inputs: list[Tensor] = [passed]
    sums: list[Tensor] = []
    for layer in layers[:-1]:
        sums.append(inputs[-1] @ layer.T)
        if math.isinf(sharpness):
            active = torch.relu(sums[-1])
        else:
            active = torch.nn.functional.softplus(sums[-1], sharpness, 35.0)
        inputs.append(torch.cat([active, passed], 1))
    return inputs[-1] @ layers[-1][0], inputs, sums


def gate(total: Tensor, sharpness: float) -> Tensor:
    """The activation's derivative."""
    return (total > 0).to(total.dtype) if math.isinf(sharpness) else torch.sigmoid(sharpness * total)


def backward(layers: list[Tensor], sums: list[Tensor], like: Tensor, sharpness: float) -> list[Tensor]:
    """For each row, the output's derivative in each layer's pre-activations."""
    deltas = [torch.ones_like(like).unsqueeze(1)]
    for index in range(len(sums) - 1, -1, -1):
        onward = deltas[0] @ layers[index + 1][:, : sums[index].shape[1]]
        deltas.insert(0, onward * gate(sums[index], sharpness))
    return deltas


def expand(layers: list[Tensor], x: Tensor, last: int, sharpness: float) -> tuple[Tensor, Tensor, Tensor]:
    """The output, and its gradient and Hessian in the `last` inputs. The sharpness must be finite."""
    output, _, sums = forward(layers, x, sharpness)
    deltas = backward(layers, sums, output, sharpness)
    jacobian = layers[0][:, -1 - last : -1].T.expand(len(x), -1, -1)
    hessian = x.new_zeros(len(x), last, last)
    for total, delta, layer in zip(sums, deltas, layers[1:], strict=False):
        gates = gate(total, sharpness)
        hessian += (jacobian * (sharpness * delta * (1 - gates))[:, None, :]) @ jacobian.transpose(1, 2)
        jacobian = (jacobian * gates[:, None, :]) @ layer[:, : total.shape[1]].T + layer[:, -1 - last : -1].T
    return output, jacobian[:, :, 0], hessian


def steepest(layers: list[Tensor], inputs: int) -> Tensor:
    """Bounds on how fast the output can fall and rise in each input, from the gates lying in [0, 1]."""
    low = high = layers[0][:, :-1]
    for layer in layers[1:]:
        onward, direct = layer[:, : -1 - inputs], layer[:, -1 - inputs : -1]
        low, high = onward @ low.clamp(max=0) + direct, onward @ high.clamp(min=0) + direct
    return torch.cat([-low, high])
