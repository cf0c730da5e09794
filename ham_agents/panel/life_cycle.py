"""A life cycle in a panel's periods, with the survey's age profile where the survey has one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy import LifeCycle
from ham_env.panel.age_profile import OLDEST, AgeProfile

FIRST_AGE = 20  # of LifeCycle-v0, in years


@dataclass(frozen=True)
class PanelLifeCycle:
    """An annual life cycle in the panel's periods. Its arrays have an entry for each period of life.

    Attributes:
        annual: The environment's life cycle, whose lists have an entry for each year.
        given: The parameters that the user set, which are per period.
        first_age: How old the model's newborns are, in years.
        annual_first_age: The age, in years, of the first entry in the lists of `annual`.
    """

    annual: LifeCycle
    given: Mapping[str, Any]
    periods_per_year: float
    first_age: int
    annual_first_age: int

    def __post_init__(self) -> None:
        periods = len(self.survival)
        last_age = self.first_age + periods / self.periods_per_year
        # Where a period is several years, a list with an entry for each year gives an impossible lifespan.
        too_long = "survival" in self.given and self.periods_per_year < 1 and last_age > OLDEST + 5
        if too_long or not 1 <= self.working_years <= periods:
            raise ValueError(
                f"with working_years={self.working_years} and {periods} entries of survival, households "
                f"would retire at {self.retirement_age:g} and live to {last_age:g}. Both count periods, of "
                f"which a year of this panel has {self.periods_per_year:.3g}"
            )

    @cached_property
    def survival(self) -> Array:
        """The probability of reaching the next period."""
        yearly = np.array(self.annual.set(self.given).survival)
        if "survival" in self.given or (
            self.periods_per_year == 1 and self.first_age == self.annual_first_age
        ):
            return yearly
        years = np.arange(self.first_age - self.annual_first_age, len(yearly))
        # The last year's 0 only ends life. Within that year, the hazard is the year before's.
        log_alive = np.append(0, np.log(yearly[years.clip(0, len(yearly) - 2)]).cumsum())
        starts = np.arange(max(round(len(years) * self.periods_per_year), 2)) / self.periods_per_year
        return np.append(np.exp(np.diff(np.interp(starts, np.arange(len(log_alive)), log_alive))), 0.0)

    @cached_property
    def working_years(self) -> int:
        """The number of periods before the pension. The parameter of this name counts periods too."""
        if "working_years" in self.given:
            return self.annual.set(self.given).working_years
        years = self.annual_first_age + self.annual.working_years - self.first_age
        return round(years * self.periods_per_year)

    @property
    def retirement_age(self) -> float:
        """In years."""
        return self.first_age + self.working_years / self.periods_per_year

    @property
    def working_ages(self) -> tuple[int, int]:
        """The youngest and the oldest age whose rows of the survey are used, in whole years."""
        retirement = self.annual_first_age + self.annual.working_years
        if "working_years" in self.given:
            retirement = math.ceil(self.retirement_age - 1e-9)
        return self.first_age, min(retirement - 1, OLDEST)

    @cached_property
    def ages(self) -> Array:
        """The age at the middle of each period, less half a year, since a survey counts completed years."""
        return np.asarray(
            self.first_age + (np.arange(len(self.survival)) + 0.5) / self.periods_per_year - 0.5
        )

    @cached_property
    def default_profile(self) -> Array:
        """The environment's age profile. If the user set `working_years`, earnings end exactly there."""
        yearly = np.array(self.annual.age_profile)
        year = np.floor(self.ages + 0.5 - self.annual_first_age).astype(int).clip(0, len(yearly) - 1)
        earns = yearly[year] > 0
        retired = year >= self.annual.working_years
        earns_in_retirement = earns & retired & ("working_years" not in self.given)
        earning = np.where(self._working, earns | retired, earns_in_retirement)
        return np.where(earning, self._annual_profile(self.ages), 0.0)

    def profile(self, survey: AgeProfile, household_weights: Array | None = None) -> Array:
        """The survey's profile at the ages that it covers, and the default's shape at the others."""
        return self._spliced(survey, household_weights)[0]

    def uncovered_ages(self, survey: AgeProfile) -> list[int]:
        """The working ages at which the survey has too few rows."""
        youngest, oldest = self.working_ages
        return [age for age in range(youngest, oldest + 1) if age not in survey.ages[survey.covered]]

    def summary(self, survey: AgeProfile, resampled: Sequence[Sequence[float]]) -> dict[str, Any]:
        """What the economy adds to `report["age"]`. `resampled` has the profile of each bootstrap draw."""
        profile, scale = self._spliced(survey, None)
        earning = profile > 0
        interval = None
        if resampled:
            interval = np.quantile(resampled, [0.025, 0.975], axis=0, method="weibull")[:, earning].tolist()
        return {
            "not_covered": self.uncovered_ages(survey),
            "model": {
                "ages": self.ages[earning].tolist(),
                "profile": profile[earning].tolist(),
                "interval": interval,
                "default": self.default_profile[earning].tolist(),
                "scale": scale,
            },
        }

    @property
    def _working(self) -> Array:
        return np.arange(len(self.survival)) < self.working_years

    def _spliced(self, survey: AgeProfile, household_weights: Array | None) -> tuple[Array, float]:
        """The profile, and the factor that gave it the default profile's mean."""
        covered = survey.ages[survey.covered]
        log_ratio = survey.effects(household_weights)[survey.covered] - np.log(self._annual_profile(covered))
        # The ratio to the default is constant beyond the survey's ages, and interpolated across its gaps.
        ratio = np.exp(np.interp(self.ages, covered, log_ratio))
        in_survey = np.isin(np.floor(self.ages + 0.5), covered) & self._working
        profile = ratio * np.where(in_survey, self._annual_profile(self.ages), self.default_profile)
        scale = float(self.default_profile.sum() / profile.sum())
        return scale * profile, scale

    def _annual_profile(self, ages: Array) -> Array:
        """The environment's profile at these ages, held level beyond its first and last years of work."""
        years = np.flatnonzero(self.annual.age_profile)
        return np.asarray(
            np.interp(ages, self.annual_first_age + years, np.take(self.annual.age_profile, years))
        )
