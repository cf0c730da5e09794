"""How an equilibrium would vary over other samples of households from the same population."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ham_agents.benchmark.pools import in_processes
from ham_agents.equilibrium.intervals import Draw, Nearby
from ham_agents.workflows.panel_life_cycle import PanelLifeCycle
from ham_env.economy.economy import Economy
from ham_env.panel import Dynamics

_BATCHES_A_JOB = 10  # each batch is sent the whole panel


@dataclass(frozen=True)
class Bootstrap:
    """Draws households with replacement, fits their dynamics and any age profile again, and solves."""

    dynamics: Dynamics
    economy: Economy
    nearby: Nearby
    seed: int
    life: PanelLifeCycle | None = None

    def run(self, draws: int, jobs: int) -> Iterator[Draw]:
        """Each draw, in order."""
        if jobs == 1:
            yield from map(self._draw, range(draws))
            return
        batches = np.array_split(np.arange(draws), min(draws, _BATCHES_A_JOB * jobs))
        finished, next_batch = {}, 0
        for number, outcome in in_processes([partial(self._batch, each.tolist()) for each in batches], jobs):
            if isinstance(outcome, BaseException):
                raise OSError(f"a process that resampled the panel failed: {outcome!r}") from outcome
            finished[number] = outcome
            while next_batch in finished:
                yield from finished.pop(next_batch)
                next_batch += 1

    def _batch(self, indices: Sequence[int]) -> list[Draw]:
        return [self._draw(index) for index in indices]

    def _draw(self, index: int) -> Draw:
        # A generator for each draw, so that the number of processes changes nothing.
        rng, panel = np.random.default_rng([self.seed, index]), self.dynamics.pairs.panel
        counts = np.bincount(
            rng.integers(panel.households, size=panel.households), minlength=panel.households
        )
        try:
            refitted = dict(vars(self.dynamics.shocks(counts)))
            if self.life and panel.age_profile:
                refitted["age_profile"] = self.life.profile(panel.age_profile, counts)
            economy = self.economy.replace(**refitted)
        except ValueError:
            return self.economy, None
        return economy, self.nearby.shifts(economy)
