"""CFQI's settings, and the learner that sets up Algorithm 2 from a dataset."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ham_agents.cfqi.backups import GRID_POINTS, Log, head_backups, sampled_backup, spline_backups
from ham_agents.cfqi.box import BoxProblem
from ham_agents.cfqi.convergence import until_converged
from ham_agents.cfqi.household import HouseholdProblem, InSavings, KnownReward
from ham_agents.cfqi.iteration import Backup
from ham_agents.cfqi.q_function import FittedQ, Problem
from ham_agents.cfqi.rewards import check_concave, expected, fit_reward
from ham_agents.cfqi.support import logged_support
from ham_agents.heads.base import HEADS, SHARED, Head, head_class
from ham_agents.heads.boosted import Boosted
from ham_agents.heads.by_state import HeadsByState
from ham_agents.heads.max_affine import MAX_PLANES, MaxAffine
from ham_agents.learner import Iteration, Learner, LearnerConfig
from ham_agents.model_based.learner import ModelBased
from ham_agents.model_based.survival import Lives
from ham_agents.model_based.transition_matrix import labor_transitions
from ham_agents.sample import (
    Sample,
    action_bounds,
    box_bounds,
    checked_rows,
    read_sample,
    require_every_state,
)
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.transitions import Transitions
from ham_env.economy.task import Task
from ham_env.economy.utility import Disutility, Power, Utility


@checks.suggests_names
@dataclass(frozen=True)
class CFQIConfig(LearnerConfig):
    """Concave Fitted Q-Iteration, Algorithm 2 of Xu et al. (2023). From Q⁰ = 0, it repeats

        Qˡ = argmin over concave f of Σ (f(s, a) - r - γ max over Γ(s') of Qˡ⁻¹(s', ·))²,

    where the sum is over the logged transitions (s, a, r, s'), and Γ(s') holds the feasible actions. It
    learns a household's problem, whose budget set it knows, or any other problem with a box of actions.

    Args:
        head: The function class: "max_affine", "icnn" or "convex". The first two fit one smooth function to
            all states, `SoftMaxAffine` or `PartialICNN`, unless `planes` is set. See `shares_head`.
        backup: "sampled" is the regression above. "factored" writes a household's Q as r + γ W, fits r once,
            and fits W to the mean over all logged labour shocks. Other problems always use "sampled".
        planes: Setting it gives each state a head of its own, as in the paper: `MaxAffine` with K planes, or
            `ICNN`. It is K, or "paper" for ⌈M^(d/(d+4))⌉ with M transitions and d inputs.
        iterations: The most iterations, τ. By default, enough to reach `tolerance`. Too few give a warning.
        tolerance: Iteration ends once γ^τ is below this, or the targets change by less than `tolerance`
            (1 - γ) of their median size. A life cycle takes one iteration for each age.
        regularizer: "entropy" or "quadratic", the form of the noise in a household's `sample_action`.
        stay_in_support: Keep choices near the logged ones: a household's within their convex hull, and other
            actions within a band around a linear fit to them.
        device: Where the paper's `ICNN` trains. Other heads use the CPU.
        evaluate_every: Iterations between calls of `fit`'s evaluators.
        seed: For the heads and for `sample_action`.
        reward: "raw" learns the reward with the `head`. "spending" is another name for `ModelBasedConfig`.
        gamma: The discount, which a problem that is not a household must state. It may be 1 if every episode
            terminates.
        context: The observation's columns in which Q need not be concave. It is concave in the others and the
            action together. By default there are none. Setting it for a household withholds its budget set.

    Example::

        cfqi = CFQIConfig(head="max_affine").create()
        cfqi.fit(ham_env.load_dataset("aiyagari/uniform-10k-v0"))
        cfqi.predict([[4.0, 1.0]])  # the action of an employed household with assets of 4
    """

    head: str = "max_affine"
    backup: str = "factored"
    planes: int | str | None = None
    iterations: int | None = None
    tolerance: float = 1e-2
    regularizer: str = "entropy"
    stay_in_support: bool = True
    device: str = "cpu"
    evaluate_every: int = 25
    seed: int = 0
    reward: str = "raw"
    gamma: float | None = None
    context: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("head", self.head, HEADS)
        checks.choice("backup", self.backup, ("factored", "sampled"))
        checks.choice("reward", self.reward, ("raw", "spending"))
        of_raw = (self.head, self.backup, self.planes, self.gamma, self.context)
        if self.reward == "spending" and of_raw != ("max_affine", "factored", None, None, None):
            raise ValueError(
                'gamma, context, head, backup and planes are settings of reward="raw", not of "spending"'
            )
        plain = vars(self)  # as plain Python values, which JSON can hold
        plain["stay_in_support"] = checks.flag("stay_in_support", self.stay_in_support)
        plain["device"] = str(self.device)
        if self.planes not in (None, "paper"):
            plain["planes"] = checks.integer('planes, unless it is "paper",', self.planes, 1, MAX_PLANES)
        if self.gamma is not None:
            plain["gamma"] = checks.number("gamma", self.gamma, 0, 1, "(]")
        if self.context is not None:
            columns = np.ravel(self.context)
            plain["context"] = tuple(checks.integer("a column of context", k, 0, 1000) for k in columns)

    def create(self, device: Any = None, enable_ddp: bool = False) -> CFQI:
        """A learner with these settings, not yet fitted.

        Args:
            device: In place of the setting `device`. As in d3rlpy, True or a number means a GPU.
            enable_ddp: d3rlpy's distributed training, which is refused.
        """
        if enable_ddp:
            raise ValueError("CFQI trains in one process, so enable_ddp must be False")
        if device is None or device is False:
            return CFQI(self)
        if isinstance(device, int):
            device = "cuda" if device is True else f"cuda:{device}"
        return CFQI(replace(self, device=device))

    def require_extras(self) -> None:
        """Raise now, not in the middle of a run, if the head needs a package that is missing."""
        head_class(SHARED[self.head] if self._smooth else self.head)

    def shares_head(self, task: Task) -> bool:
        """Whether one smooth head serves every state of a household, or each has a head of the paper's.

        With one asset, fixed hours and two states, as in the paper, sharp planes are as accurate and faster,
        unless the rewards turn out to be noisy.
        """
        small = task.action_size == 1 and len(task.states.levels) <= 2 and not any(task.budget.cost)
        return self._smooth and (self.head != "max_affine" or task.observe_prices or not small)

    def present_head(self, task: Task, samples: int) -> Head:
        """The paper's head for one state's reward or, with the sampled backup, its Q.

        Its inputs are assets, continuous labour, chosen hours and savings.
        """
        assets, sampled = task.budget.assets, self.backup == "sampled"
        planes = self.planes or ("paper" if sampled else 128 * task.action_size)
        if planes == "paper":  # the paper's d counts labour, discrete or not
            planes = MaxAffine("paper").budget(samples, assets + task.action_size + 1)
        return self._head(planes, increasing=[assets] * task.states.inputs, warm_start=sampled)

    def future_head(self, task: Task) -> Head:
        """The paper's head for one state's continuation value, of continuous labour and savings."""
        planes = GRID_POINTS if task.budget.assets + task.states.inputs == 1 else 96
        return self._head(planes, increasing=[0] * task.states.inputs, warm_start=True)

    @property
    def _smooth(self) -> bool:
        """Whether the settings leave the choice of a smooth head open."""
        return self.planes is None and self.head in SHARED

    def _head(self, planes: int | str, **settings: Any) -> Head:
        """One of the paper's heads."""
        by_kind: dict[str, dict[str, Any]] = {
            "max_affine": {"planes": planes},
            "icnn": {"device": self.device, "warm_steps": 2},
            "convex": {"subsample": True, "tolerance": 1e-3},
        }
        head: Head = head_class(self.head)(**by_kind[self.head], **settings, seed=self.seed)
        return head

    def _smooth_head(self, problem: Problem, **settings: Any) -> Head:
        head: Head = head_class(SHARED[self.head])(problem.context_size, seed=self.seed, **settings)
        return head


# The settings of a smooth head for noisy rewards, and of one that every iteration refits.
OF_THE_MEAN = {"steps": 60, "attempts": 1, "noisy": True}
REFITTED = {"steps": 40, "attempts": 1, "warm_start": True}


class CFQI(Learner):
    """The learner of `CFQIConfig`, with d3rlpy's interface.

    After `fit`, `predict` is the greedy policy, and a household's `sample_action` draws from the regularized
    one. With the entropy regularizer and the temperature T, these are

        a(s) = argmax over Γ(s) of Q(s, ·),    π(a | s) ∝ exp(Q(s, a) / T).

    Args:
        config: Its settings.
        q: A Q-function that was learned already.

    Example::

        cfqi = CFQIConfig().train(ham_env.load_dataset("aiyagari/uniform-10k-v0"), seed=0)
        ham_env.evaluate(cfqi, gym.make("Aiyagari-v0")).consumption_loss
    """

    config: CFQIConfig
    _bounds: Array | None = None  # the lowest and the highest action, in a problem that is not a household

    def __new__(cls, config: CFQIConfig | None = None, q: Any = None) -> CFQI:
        return super().__new__(_Spending if config and config.reward == "spending" else cls)

    def build_with_env(self, env: Any) -> None:
        """Take the bounds of the actions or, from a household's environment, its budget set and discount."""
        try:
            super().build_with_env(env)
        except ValueError:
            if not hasattr(env, "action_space") or hasattr(env, "envs"):  # such as two different economies
                raise
            box_bounds(env, "observation")
            self._bounds = box_bounds(env, "action")

    def build_with_dataset(self, dataset: Any) -> None:
        """Take a household's budget set from `Transitions`, or else the bounds of the actions."""
        super().build_with_dataset(dataset)
        if self._bounds is None and not self._built:
            self._bounds = action_bounds(dataset)

    def _iterate(self, dataset: Any) -> Iterator[Iteration]:
        if self.config.context is None and (self._built or isinstance(dataset, Transitions)):
            return self._iterate_household(dataset)
        return self._iterate_box(dataset)

    def _iterate_box(self, dataset: Any) -> Iterator[Iteration]:
        """Learn a problem of which only the discount, the bounds of the actions and the context are known."""
        config = self.config
        household = getattr(dataset, "task", self._built)
        rows = checked_rows(dataset)
        discount = config.gamma or (household and household.discount)
        if not discount:
            raise ValueError(
                "this dataset does not record the discount. Set gamma, as in CFQIConfig(gamma=0.99), or, for "
                "a household's data, call build_with_env first"
            )
        observations, actions, terminals = rows["observations"], rows["actions"], rows["terminals"]
        bounds = np.array([[-1.0], [1.0]]) if household else self._bounds
        if bounds is None:
            bounds = action_bounds(dataset)
        problem = BoxProblem.of(observations, actions, discount, config.context or (), bounds)
        choices = problem.choices(observations, actions)
        if config.stay_in_support:
            problem = problem.near(observations, choices)

        if discount == 1 and not terminals.any():
            raise ValueError("gamma is 1, but no episode terminates, so Q is unbounded")
        inputs = np.hstack([problem.state_inputs(observations), choices])
        log = Log(inputs, rows["rewards"], rows["next_observations"], terminals, bool(terminals.any()))
        q = FittedQ(problem, [])
        pieces = None if config._smooth else [config._head(config.planes or "paper", warm_start=True)]
        longest = np.diff(np.flatnonzero(terminals), prepend=-1).max(initial=0)  # of the episodes
        horizon = 5 * longest if discount == 1 else None  # a warm-started head lags behind its targets
        return until_converged(
            q, q, log, self._sampled_backups(q, log, pieces, None), config.tolerance, horizon
        )

    def _iterate_household(self, dataset: Any) -> Iterator[Iteration]:
        """Learn a household's problem, whose budget set is known."""
        config, sample = self.config, read_sample(dataset, self._built, self.config.gamma)
        task, shared = sample.task, config.shares_head(sample.task)
        if task.observe_prices and not shared:
            raise ValueError('observe_prices needs head="icnn" or "max_affine", without planes')
        require_every_state(sample, every_age=not shared)
        problem = HouseholdProblem.of(task, *logged_support(sample, shared) if config.stay_in_support else ())
        choices = problem.join(sample.choice.hours, sample.choice.savings)
        inputs = np.hstack([problem.state_inputs(sample.observations), choices])
        log = Log(
            inputs, sample.rewards, sample.next_observations, sample.terminals, bool(task.states.lifespan)
        )
        q = FittedQ(problem, [])
        pieces = None if shared else [config.present_head(task, len(inputs)) for _ in range(task.states.size)]

        if config.backup == "sampled":
            backups = self._sampled_backups(q, log, pieces, units=2)  # a small head fits less of the noise
        else:
            q.present.append(self._fit_reward(problem, log, pieces))
            backups = self._factored_backups(q, problem, sample, log.base)
        return until_converged(q, InSavings(q, problem), log, backups, config.tolerance, task.states.lifespan)

    def _iterate_known(
        self, task: Task, transition: Array, utility: Utility, toil: Disutility | None
    ) -> Iterator[Iteration]:
        budget = task.budget
        if task.states.inputs + task.action_size > 1 or self.config.backup != "factored":
            raise ValueError(
                "fit_shocks needs the factored backup, built with one asset and finite labor levels and "
                "fixed hours, or the model-based estimate"
            )
        plain = budget.price == 1 and not (budget.schedule or budget.growth or budget.benefits)
        if not (plain and isinstance(utility, Power)) or task.observe_prices:
            raise ValueError(
                "CFQI accepts a known utility only if it is CRRA, and only under flat income taxes, with no "
                'benefits and no observed prices. Use ModelBasedConfig, or reward="spending"'
            )
        problem = replace(HouseholdProblem.of(task), money=1.0)
        q = FittedQ(problem, [problem.by_state([KnownReward(utility, task, n) for n in task.labor], 1.0)])
        backups = head_backups(q, task, transition, self._paper_future(problem, 1.0), 0.0)
        return until_converged(q, InSavings(q, problem), None, backups, self.config.tolerance)

    def _factored_backups(
        self, q: FittedQ, problem: HouseholdProblem, sample: Sample, base: float | None
    ) -> Iterator[Backup]:
        """Give Q, whose reward is fitted, a head for the continuation value, and return its backups."""
        task, reward = problem.task, q.present[0]
        transition, lives = labor_transitions(sample).counted().transition, Lives.of(sample)
        if lives and (note := lives.note()):
            warnings.warn(note, stacklevel=7)
        head: Any
        if isinstance(reward, HeadsByState):
            head = self._paper_future(problem, reward.size)
        elif task.budget.assets > 1 or task.observe_prices:
            head = self.config._smooth_head(problem, **REFITTED)
        else:
            return spline_backups(q, problem, transition, lives.survival if lives else None, base)
        return head_backups(q, task, transition, head, base, sample.observations, self.config.seed)

    def _paper_future(self, problem: HouseholdProblem, size: float) -> HeadsByState:
        """The paper's heads for the continuation value. `size` is that of a typical reward."""
        pieces = [self.config.future_head(problem.task) for _ in range(problem.task.states.size)]
        return problem.by_state(pieces, size, future=True)

    def _fit_reward(self, problem: Problem, log: Log, pieces: list[Head] | None) -> Any:
        """The fitted reward: the paper's `pieces`, if there are any, or else a smooth head.

        A smooth head fits less of any noise. So it then replaces the pieces, unless the user chose them.
        """

        def make_head(noisy: bool) -> Any:
            if pieces and not (noisy and self.config._smooth):
                return problem.by_state(pieces, log.reward_size)
            return self.config._smooth_head(problem, **OF_THE_MEAN if noisy else {})

        return fit_reward(make_head, log.inputs, log.rewards, log.base or 0.0)

    def _sampled_backups(
        self, q: FittedQ, log: Log, pieces: list[Head] | None, units: int | None
    ) -> Iterator[Backup]:
        """Give Q its heads, and return the paper's backup for ever.

        They are the paper's `pieces`, if there are any, or else smooth heads. `units` sizes the refitted one.
        """
        rewards = log.rewards - (log.base or 0.0)
        if pieces:
            # The paper's classes are L-Lipschitz. Without that, noise at the data's edge gives huge slopes.
            rough = q.problem.by_state([MaxAffine(16) for _ in pieces], log.reward_size)
            rough.fit(log.inputs, rewards, np.ones(len(rewards)))
            check_concave(log.inputs, rewards, rough.value(log.inputs), allowed=0.01)  # 16 planes miss more
            steepest = max(float(np.abs(each.slopes).max()) for each in rough.pieces)
            for piece in pieces:
                piece.lipschitz = steepest or None
            q.present.append(q.problem.by_state(pieces, log.reward_size))
            return itertools.repeat(sampled_backup(q, log, q.present[0], rewards, log.rewards))

        # Q builds on Q¹, the fit to the rewards, which the noise of the sampled next states must not spoil.
        reward = self._fit_reward(q.problem, log, None)
        rest: Any = self.config._smooth_head(q.problem, units=units, noisy=True, **REFITTED)
        q.present += [reward, rest]
        levels = expected(rewards, reward.value(log.inputs))
        return itertools.repeat(sampled_backup(q, log, Boosted(reward, rest, log.inputs), rewards, levels))

    def _greedy(self, observations: Array) -> Array:
        q: FittedQ = getattr(self.q_function, "fitted", self.q_function)
        return q.problem.actions(observations, q.best_choices(observations))


class _Spending(ModelBased, CFQI):
    """The model-based estimate under its other name, `CFQIConfig(reward="spending")`."""
