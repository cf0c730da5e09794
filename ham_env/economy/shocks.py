"""Shocks: the parts that say how a household's labour moves, and finite chains for an AR(1)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.chain import BoundedAR1, Chain, Process, permanent_types
from ham_env.economy.parts import LIST, POSITIVE, TABLE, Number, Part, one_of, parameter, whole_number

STATES = whole_number(2, 100)
SD = Number(0, 2)
PERSISTENCE = Number(-1, 1, "()")


def tauchen(states: int, sd: float, persistence: float) -> tuple[Array, Array]:
    """`labor` and `transition` for an AR(1) in logs, over ±3 `sd`, its long-run standard deviation.

    This is Tauchen's (1986) chain for `log e' = persistence * log e + ε`, with normal ε.

    Example::

        labor, transition = tauchen(7, sd=0.4, persistence=0.6)
        gym.make("Aiyagari-v0", labor=labor, transition=transition)
    """
    states, sd, persistence = _checked(states, sd, persistence)
    nodes = np.linspace(-3, 3, states)
    edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
    standardized = (edges - persistence * nodes[:, None]) / math.sqrt(2 * (1 - persistence**2))
    below, above = (0.5 * np.vectorize(math.erfc)(side * standardized) for side in (-1, 1))
    # Each tail from its own side, so that rounding loses neither.
    transition = np.where(standardized[:, :-1] > 0, -np.diff(above, axis=1), np.diff(below, axis=1))
    return np.exp(np.linspace(-3 * sd, 3 * sd, states)), transition


def rouwenhorst(states: int, sd: float, persistence: float) -> tuple[Array, Array]:
    """`labor` and `transition` that match the long-run `sd` and the persistence of log labour exactly.

    This is Rouwenhorst's (1995) chain for `log e' = persistence * log e + ε`. It suits a high persistence.

    Example::

        labor, transition = rouwenhorst(7, sd=0.5, persistence=0.97)
        gym.make("Aiyagari-v0", labor=labor, transition=transition)
    """
    states, sd, persistence = _checked(states, sd, persistence)
    # The state counts how many of `states - 1` independent switches are on.
    stay = (1 + persistence) / 2
    still_on = [reduce(np.convolve, [[1 - stay, stay]] * on, np.ones(1)) for on in range(states)]
    # A switch that is off turns on as often as one that is on turns off.
    transition = np.array(
        [np.convolve(on, off[::-1]) for on, off in zip(still_on, still_on[::-1], strict=True)]
    )
    return np.exp(np.linspace(-1, 1, states) * sd * math.sqrt(states - 1)), transition


def _checked(states: int, sd: float, persistence: float) -> tuple[int, float, float]:
    return (
        STATES("income_states", states),
        SD("income_sd", sd),
        PERSISTENCE("income_persistence", persistence),
    )


MAX_STATES = 400
_METHODS = {"tauchen": tauchen, "rouwenhorst": rouwenhorst}
_CERTAIN = Chain(np.ones(1), np.ones((1, 1)))
_SD_MEANING = "The stationary standard deviation of log labour efficiency"
_PERSISTENCE_MEANING = "The AR(1) coefficient of log labour efficiency"
_bounded_ar1 = lru_cache(maxsize=8)(BoundedAR1)  # so that its chain is made once


@dataclass(frozen=True)
class Shocks(Part):
    """The part that gives the process of labour."""

    HOOKS = ("process", "follows_wage", "start")

    def process(self, wage: float) -> Process:
        """The process of labour at this wage."""
        raise ValueError(f"{type(self).__name__} must define process(wage)")

    @property
    def follows_wage(self) -> bool:
        """Whether the process depends on the wage. A learner is told that much, and not how."""
        return False

    @property
    def start(self) -> Array | None:
        """The population's share in each of the chain's states, where the user has said. Learners know it."""
        return None


@dataclass(frozen=True)
class MarkovLabor(Shocks):
    """Any finite Markov chain: labour is `labor[i]` in state i, and `transition[i][j]` is P(j | i).

    Example::

        MarkovLabor(labor=[0.1, 1.0], transition=[[0.5, 0.5], [0.1, 0.9]])
    """

    labor: tuple[float, ...] = parameter(
        (0.0, 1.0), "Labour efficiency in each income state. Levels may repeat", LIST
    )
    transition: tuple[tuple[float, ...], ...] = parameter(
        ((0.5, 0.5), (0.1, 0.9)),
        "The transition matrix: entry (i, j) is the probability of moving from state i to j",
        TABLE,
    )
    shares: tuple[float, ...] | None = parameter(
        None,
        "The population's share in each state. Needed only if the chain has permanent types",
        LIST,
        optional=True,
    )
    job_loss_elasticity: float = parameter(
        0.0,
        "ε: the odds of falling to the lowest level are multiplied by (wage / reference_wage)^ε",
        Number(-10, 10),
    )
    reference_wage: float = parameter(
        1.0, "The wage at which job_loss_elasticity leaves transition unchanged", POSITIVE
    )

    def process(self, wage: float) -> Process:
        chain = self._chain
        if not self.follows_wage:
            return chain
        lowest = chain.levels == chain.levels.min()
        transition = chain.transition.copy()
        transition[np.ix_(~lowest, lowest)] *= (wage / self.reference_wage) ** self.job_loss_elasticity
        return Chain(chain.levels, transition, self.start, chain.states)

    @property
    def follows_wage(self) -> bool:
        return self.job_loss_elasticity != 0

    @property
    def start(self) -> Array | None:
        """Each permanent type's share, spread evenly over its states, so that it reveals no transition."""
        if self.shares is None:
            return None
        chain = self._chain
        start = np.zeros(len(self.labor))
        for each in chain.types:
            start[each] = chain.shares[each].mean()
        return start

    def notes(self) -> list[str]:
        notes = []
        worst = np.abs(np.append(np.sum(self.transition, axis=1), np.sum(self.shares or 1)) - 1).max()
        if worst > 1e-6:
            notes.append(
                f"the rows of transition, or shares, look rounded (one sum is off by {worst:.2g}), and were "
                "rescaled to sum to 1"
            )
        chain = self._chain
        if self.shares and len(chain.types) == 1:
            long_run = chain.shares[np.argsort(chain.order)]
            if np.abs(long_run - self.shares).max() > 0.01:
                notes.append(
                    "shares has no effect, because transition has no permanent types: its stationary "
                    f"distribution is {checks.shown(long_run.round(4))}"
                )
        return notes

    @property
    @lru_cache(maxsize=8)  # noqa: B019  Each dataset of a run rebuilds its economy from equal arguments.
    def _chain(self) -> Chain:
        levels = np.array(self.labor)
        size = checks.integer("the number of labor levels", len(levels), 1, MAX_STATES)
        if levels.min() < 0 or levels.max() > 1e12:
            raise ValueError(f"labor levels must lie in [0, 1e12], got {checks.shown(levels)}")
        transition = np.array(self.transition)
        if transition.shape != (size, size):
            raise ValueError(f"transition must be {size} by {size}, like labor, got shape {transition.shape}")
        hint = ". Its columns do: transpose it" if np.allclose(transition.sum(axis=0), 1, atol=1e-3) else ""
        for index, row in enumerate(transition):
            _check_probabilities(f"transition row {index}", row, hint)
        if self.shares is None:
            return Chain(levels, transition)
        if len(self.shares) != size:
            raise ValueError(f"shares must have {size} entries, like labor, got {checks.shown(self.shares)}")
        return Chain(levels, transition, _check_probabilities("shares", np.array(self.shares)))


def _check_probabilities(name: str, probabilities: Array, hint: str = "") -> Array:
    """The probabilities, if they sum to 1 as nearly as a paper's, which are printed to two decimals."""
    if probabilities.min() < 0:
        raise ValueError(f"{name} must have no negative entry, got {probabilities.min():g}")
    if abs(probabilities.sum() - 1) > min(0.005 * len(probabilities), 0.03) + 1e-6:
        raise ValueError(f"{name} must sum to 1, but sums to {probabilities.sum():.8g}{hint}")
    return probabilities


@dataclass(frozen=True)
class DiscreteAR1(Shocks):
    """`log e' = income_persistence * log e + ε`, with normal ε, on a finite chain.

    Example::

        DiscreteAR1(income_states=7, income_sd=0.4, income_persistence=0.9)
    """

    income_sd: float = parameter(0.4, _SD_MEANING, SD)
    income_persistence: float = parameter(0.6, _PERSISTENCE_MEANING, PERSISTENCE)
    income_states: int = parameter(7, "The number of income states", STATES)
    income_method: str = parameter(
        "tauchen",
        "Tauchen's chain spans ±3 income_sd. Rouwenhorst's matches both moments exactly",
        one_of(_METHODS),
    )

    def process(self, wage: float) -> Process:
        return self._chain

    def notes(self) -> list[str]:
        """A warning if the chain misses the standard deviation or the persistence of log labour."""
        chain = self._chain
        if chain.riskless:
            return []
        logs = np.log(chain.levels) - chain.shares @ np.log(chain.levels)
        variance = chain.shares @ logs**2
        # 1 less the persistence, from the mean squared change, which keeps its digits next to 1.
        decay = chain.shares @ (chain.transition * (logs - logs[:, None]) ** 2).sum(axis=1) / (2 * variance)
        # Aiyagari's (1994) own chains are up to 17% too wide, and are the standard all the same.
        if (
            abs(math.sqrt(variance) / self.income_sd - 1) < 0.2
            and abs(decay / (1 - self.income_persistence) - 1) < 0.15
        ):
            return []
        return [
            f"the chain is not the process that was asked for: its persistence is {1 - decay:.6g}, not "
            f"{self.income_persistence:g}, and its standard deviation {math.sqrt(variance):.3g}, not "
            f'{self.income_sd:g}. Set income_method="rouwenhorst", which matches both, or raise income_states'
        ]

    @cached_property
    def _chain(self) -> Chain:
        if self.income_sd == 0:
            return _CERTAIN
        labor, transition = _METHODS[self.income_method](
            self.income_states, self.income_sd, self.income_persistence
        )
        if len(permanent_types(transition > 1e-100)) > 1:
            raise ValueError(
                f"at income_persistence={self.income_persistence:g}, Tauchen's chain never leaves its "
                'states. Set income_method="rouwenhorst"'
            )
        return Chain(labor, transition)


@dataclass(frozen=True)
class ContinuousAR1(Shocks):
    """`log e' = income_persistence * log e + ε`, with uniform ε, so that labour has a bounded range."""

    income_sd: float = parameter(0.3, _SD_MEANING, Number(0, 0.6))
    income_persistence: float = parameter(
        0.6, _PERSISTENCE_MEANING, Number(0, 0.9), fixed="it sets the range of continuous labour"
    )

    def process(self, wage: float) -> Process:
        return _bounded_ar1(self.income_sd, self.income_persistence) if self.income_sd > 1e-6 else _CERTAIN
