"""`Head`, the interface of every concave regressor, and the names by which files and CFQI find one."""

from __future__ import annotations

import inspect
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.files import PathLike, read_container, write_container

# Each kind's module and class. They are imported on first use, because they bring Numba or PyTorch.
CLASSES = {
    "max_affine": "max_affine:MaxAffine",
    "icnn": "icnn:ICNN",
    "convex": "concave_lse:ConcaveLSE",
    "soft_max_affine": "soft_planes:SoftMaxAffine",
    "partial_icnn": "partial_icnn:PartialICNN",
}
HEADS = ("max_affine", "icnn", "convex")  # the paper's kinds
SHARED = {"max_affine": "soft_max_affine", "icnn": "partial_icnn"}  # their smooth forms, with a context
_EXTRAS = {"icnn": ("torch", "torch"), "convex": ("piqp", "convex")}  # a module, and the extra that has it

# A value of shape (n,), with its gradient (n, d) and its Hessian (n, d, d).
Expansion = tuple[Array, Array, Array]
# A concave function of d inputs for each of many states. Its arguments are the indices of n states, a point
# for each of them (n, d), and how far to round any kinks.
Objective = Callable[[Array, Array, float], Expansion]


class Concave(Protocol):
    """A function that is concave in its last inputs. It is `kinked` if its slope can jump."""

    @property
    def kinked(self) -> bool: ...

    def value(self, X: Array) -> Array:
        """The function at each row of `X`."""

    def restricted(self, fixed: Array) -> Objective:
        """For each row of `fixed`, which holds the first inputs, the function of the other inputs."""


class Head(ABC):
    """A least-squares regressor whose fit is concave everywhere, with scikit-learn's `fit` and `predict`:

        f = argmin over the head's class of concave functions of Σ wᵢ (yᵢ - f(xᵢ))².

    Args:
        lipschitz: A bound on the size of every partial derivative, the paper's L.
        bounds: `(low, high)`; either may be None. The fit is at most `high` everywhere, and at least `low`
            on the convex hull of the inputs: no concave function but a constant has a floor everywhere.
        increasing: The inputs in which the fit may not fall.
        decreasing: The inputs in which it may not rise.
        warm_start: Start each `fit` from the last one.
        seed: For the random choices in fitting.
    """

    kind: ClassVar[str]  # its name in files
    kinked = False  # whether its slope can jump

    def __init__(
        self,
        *,
        lipschitz: float | None = None,
        bounds: Sequence[float | None] = (None, None),
        increasing: Sequence[int] = (),
        decreasing: Sequence[int] = (),
        warm_start: bool = False,
        seed: int = 0,
    ) -> None:
        self.lipschitz = None if lipschitz is None else checks.number("lipschitz", lipschitz, 0, ends="(]")
        if not isinstance(bounds, Sized) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (low, high), got {checks.shown(bounds)}")
        self.bounds = [None if bound is None else checks.number("bounds", bound) for bound in bounds]
        self._floor = -np.inf if self.bounds[0] is None else self.bounds[0]
        self._ceiling = np.inf if self.bounds[1] is None else self.bounds[1]
        if self._floor >= self._ceiling:
            raise ValueError(f"bounds must have low < high, got {checks.shown(bounds)}")
        self.increasing = [checks.integer("increasing", column, 0, 10_000) for column in increasing]
        self.decreasing = [checks.integer("decreasing", column, 0, 10_000) for column in decreasing]
        if set(self.increasing) & set(self.decreasing):
            raise ValueError(f"increasing and decreasing must not overlap, got {increasing} and {decreasing}")
        self.warm_start = checks.flag("warm_start", warm_start)
        self.seed = checks.seed(seed)
        self.inputs: int | None = None  # the number of columns of X, once fitted

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimise the weighted sum of squared errors, and return the head.

        Args:
            X: The inputs, of shape `(n, d)`.
            y: The targets, of shape `(n,)`.
            sample_weight: Weights of 0 or more, of shape `(n,)`. By default they are equal.
        """
        X = checks.array("X", X, 2)
        y = checks.array("y", y, 1)
        weights = (
            np.ones(len(y)) if sample_weight is None else checks.array("sample_weight", sample_weight, 1)
        )
        if not X.size or not len(X) == len(y) == len(weights):
            raise ValueError(
                f"X, y and sample_weight must have the same rows, got {X.shape}, {y.shape}, {weights.shape}"
            )
        if weights.min() < 0 or weights.max() == 0:
            raise ValueError(f"sample_weight must be 0 or more, and not all 0, got {checks.shown(weights)}")
        for column in (*self.increasing, *self.decreasing):
            checks.integer("a monotone input", column, 0, X.shape[1] - 1)
        kept = weights > 0
        warm = self.warm_start and self.inputs == X.shape[1]
        self._fit(X[kept], y[kept], weights[kept] / weights[kept].mean(), warm)
        self.inputs = X.shape[1]
        return self

    def predict(self, X: Any) -> Array:
        """The fitted function at each row of `X`."""
        X = checks.array("X", X, 2)
        if X.shape[1] != self._fitted_inputs():
            raise ValueError(f"X must have {self.inputs} columns, as in fit, got shape {X.shape}")
        return self.value(X)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the fitted head to an HDF5 file. An existing file is an error unless `overwrite` is set."""
        self._fitted_inputs()
        write_container(path, "head", self.describe(), self.arrays(), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """A head of this class that `save` wrote."""
        head = load(path)
        if not isinstance(head, cls):
            raise ValueError(f"cannot load {path}: it holds a {head.kind!r} head, not {cls.kind!r}")
        return head

    def describe(self) -> dict[str, Any]:
        """The kind and the constructor's arguments, as JSON values."""
        names = dict(inspect.signature(type(self)).parameters)
        if names.pop("settings", None):  # the constructor passes them on to `Head`
            names |= inspect.signature(Head).parameters
        names.pop("device", None)  # a file must open on any machine
        return {"kind": self.kind, "settings": {name: getattr(self, name) for name in names}}

    def slope(self, X: Array) -> Array:
        """A supergradient in the last input."""
        return self.expand(X, 1, 0.0)[1][:, 0]

    @abstractmethod
    def value(self, X: Array) -> Array:
        """`predict`, without the checks."""

    @abstractmethod
    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        """The value, and the gradient and Hessian in the `last` inputs, with kinks rounded by `smoothing`."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """The fitted parameters."""

    @abstractmethod
    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        """Restore the parameters that `arrays` returned."""

    @abstractmethod
    def _fit(self, X: Array, y: Array, weights: Array, warm: bool) -> None:
        """Fit checked data, whose weights are positive with mean 1. If `warm`, start from the last fit."""

    def _fitted_inputs(self) -> int:
        if self.inputs is None:
            raise RuntimeError(f"call fit before using this {type(self).__name__}")
        return self.inputs

    def _slope_limits(self, inputs: int) -> tuple[Array, Array]:
        """The least and the greatest partial derivative that the settings allow in each input."""
        most = np.full(inputs, self.lipschitz or np.inf)
        least = -most
        least[self.increasing] = 0.0
        most[self.decreasing] = 0.0
        return least, most


def mean_and_spread(values: Array, weights: Array) -> tuple[Any, Any]:
    """Each column's weighted mean and standard deviation, which is 0 if only rounding makes the column vary.

    The weights must have mean 1.
    """
    mean = weights @ values / len(values)
    spread = np.sqrt(weights @ (values - mean) ** 2 / len(values))
    return mean, spread * (spread > 1e-12 * np.abs(mean))


def head_class(kind: str) -> Any:
    """The class of this kind of head. If it needs a package that is missing, the error names the extra."""
    if checks.choice("head", kind, CLASSES) in _EXTRAS:
        checks.require(*_EXTRAS[kind])
    return pkgutil.resolve_name(f"ham_agents.heads.{CLASSES[kind]}")


def restore(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Head:
    """The inverse of `Head.describe` and `Head.arrays`."""
    head: Head = head_class(description["kind"])(**description["settings"])
    head.set_arrays(arrays)
    return head


def load(path: PathLike) -> Head:
    """The head, of any class, that its `save` wrote to `path`."""
    with read_container(path, "head") as stored:
        return restore(*stored)
