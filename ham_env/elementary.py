"""Logarithms, exponentials and powers of arrays, written so that the compiler can use vector instructions.

The solvers spend most of their time in these. Without AVX-512, NumPy takes them one float64 at a time, which
is several times as slow. They are good to a few units in the last digit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ham_env.checks import Array
from ham_env.jit import kernel

F = TypeVar("F", bound=Callable[..., Any])

_ATANH = tuple(2 / k for k in range(21, 0, -2))  # Taylor coefficients, from the highest
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's last bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_LN2, _LN2_HIGH = math.log(2), float(np.float32(math.log(2)))
_LN2_LOW = -1.904654299957768e-09  # log 2 less `_LN2_HIGH`


def _fused(function: F) -> F:
    """A kernel that may multiply and add in one instruction."""
    return kernel(function, fastmath={"contract"})


def log(x: Array) -> Array:
    """Of positive numbers. Any other counts as the smallest one."""
    result = np.empty(x.shape)
    _logs(x.ravel(), result.ravel())
    return result


def exp(x: Array) -> Array:
    result = np.empty(x.shape)
    exp_into(x.ravel(), result.ravel())
    return result


def power(x: Array, exponent: float, factor: float = 1.0, least: float = 0.0) -> Array:
    """`factor * max(x, least) ** exponent`"""
    result = np.empty(x.shape)
    _powers(x.ravel(), float(exponent), float(factor), float(least), result.ravel())
    return result


def piecewise_power(x: Array, pieces: Any) -> Array:
    """The function that `economy.utility.PowerPieces` describes."""
    result = np.empty(x.shape)
    piecewise_power_into(x.ravel(), pieces, result.ravel())
    return result


@_fused
def piecewise_power_into(x: Array, pieces: Any, result: Array) -> None:
    nodes, levels, scales, powers, shift, least = pieces
    for i in range(len(x)):
        result[i] = _log(least if x[i] + shift < least else x[i] + shift)
    piece = 1
    for i in range(len(x)):
        if not nodes[piece - 1] < result[i] <= nodes[piece]:  # neighbours often share a piece
            below, piece = 0, len(nodes) - 1
            while piece - below > 1:
                middle = (below + piece) // 2
                below, piece = (middle, piece) if nodes[middle] < result[i] else (below, middle)
        run = result[i] - nodes[piece]
        y = min(powers[piece - 1] * run, 600.0)
        growth = 1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5))) if abs(y) < 0.005 else (_exp(y) - 1) / y
        result[i] = levels[piece] + scales[piece] * run * growth


@_fused
def _log(x: float) -> float:
    """x is m 2^k with m near 1, and log m is 2 atanh((m - 1) / (m + 1))."""
    bits = np.float64(x if x > 1e-307 else 1e-307).view(np.int64)
    k = (bits - _ROOT_HALF) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s, series = (m - 1) / (m + 1), 0.0
    for coefficient in _ATANH:
        series = series * (s * s) + coefficient
    return float((np.int64(k + _ROUNDER_BITS).view(np.float64) - _ROUNDER) * _LN2 + s * series + 0 * x)


@_fused
def _exp(x: float) -> float:
    """x is r + k log 2 with r near 0."""
    bounded = -708.0 if x < -708.0 else x
    rounded = bounded * (1 / _LN2) + _ROUNDER
    k = rounded - _ROUNDER
    r, series = bounded - k * _LN2_HIGH - k * _LN2_LOW, 0.0
    for coefficient in _EXP:
        series = series * r + coefficient
    two_to_the_k = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return math.inf if x > 709.0 else float(series * two_to_the_k)


@_fused
def _logs(x: Array, result: Array) -> None:
    for i in range(len(x)):
        result[i] = _log(x[i])


@_fused
def exp_into(x: Array, result: Array) -> None:
    for i in range(len(x)):
        result[i] = _exp(x[i])


@_fused
def _powers(x: Array, exponent: float, factor: float, least: float, result: Array) -> None:
    if exponent in (-1.0, -2.0, -3.0):  # the usual risk aversions
        for i in range(len(x)):
            base = least if x[i] < least else x[i]
            result[i] = factor / (base * (base if exponent < -1 else 1.0) * (base if exponent < -2 else 1.0))
        return
    for i in range(len(x)):
        result[i] = exponent * _log(least if x[i] < least else x[i])
    for i in range(len(x)):
        result[i] = factor * _exp(result[i])
