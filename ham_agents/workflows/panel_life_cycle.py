"""A life cycle in a panel's periods, with the survey's age profile where the survey has one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy import LifeCycle
from ham_env.panel.age_profile import AgeProfile
from ham_env.panel.reading.ages import OLDEST

FIRST_AGE = 20  # of LifeCycle-v0


@dataclass(frozen=True)
class PanelLifeCycle:
    """
    Attributes:
        annual: The environment's life cycle, whose ages are years.
        given: The parameters that the user set, which are per period.
        first_age: How old the model's newborns are, in years.
        annual_first_age: The same, in the lists of `annual`.
    """

    annual: LifeCycle
    given: Mapping[str, Any]
    periods_per_year: float
    first_age: int
    annual_first_age: int

    def check(self) -> None:
        last = self.first_age + len(self.survival) / self.periods_per_year
        unit = f"A period of this panel is {1 / self.periods_per_year:.3g} years"
        if "survival" in self.given and self.periods_per_year < 1 and last > OLDEST + 5:
            raise ValueError(
                f"survival has {len(self.survival)} entries, so households would live to {last:.0f}. {unit}, "
                "and survival needs an entry for each period"
            )
        if not 1 <= self.working_years <= len(self.survival):
            raise ValueError(
                f"working_years must be from 1 to the {len(self.survival)} entries of survival, got "
                f"{self.working_years}" + f". {unit}, and both count periods" * (self.periods_per_year != 1)
            )

    @cached_property
    def survival(self) -> Array:
        if "survival" in self.given:
            return np.array(LifeCycle().set({"survival": self.given["survival"]}).survival)
        yearly = np.array(self.annual.survival)
        if self.periods_per_year == 1 and self.first_age == self.annual_first_age:
            return yearly
        years = np.arange(self.first_age, self.annual_first_age + len(yearly)) - self.annual_first_age
        # The last year's 0 only ends life. Within that year, the hazard is the year before's.
        log_alive = np.append(0, np.log(yearly[years.clip(0, len(yearly) - 2)]).cumsum())
        starts = np.arange(max(round(len(years) * self.periods_per_year), 2)) / self.periods_per_year
        return np.append(np.exp(np.diff(np.interp(starts, np.arange(len(log_alive)), log_alive))), 0.0)

    @cached_property
    def working_years(self) -> int:
        """In periods, as the parameter is."""
        if "working_years" in self.given:
            return LifeCycle().set({"working_years": self.given["working_years"]}).working_years
        years = self.annual_first_age + self.annual.working_years - self.first_age
        return round(years * self.periods_per_year)

    @property
    def retirement_age(self) -> float:
        return self.first_age + self.working_years / self.periods_per_year

    @property
    def working_ages(self) -> tuple[int, int]:
        """The youngest and the oldest, in whole years."""
        oldest = self.annual_first_age + self.annual.working_years - 1
        if "working_years" in self.given:
            oldest = math.ceil(self.retirement_age - 1e-9) - 1
        return self.first_age, min(oldest, OLDEST)

    @cached_property
    def ages(self) -> Array:
        """At the middle of each period, less half a year, since a survey counts completed years."""
        return np.asarray(
            self.first_age + (np.arange(len(self.survival)) + 0.5) / self.periods_per_year - 0.5
        )

    @cached_property
    def default_profile(self) -> Array:
        """The environment's. It ends with the working years, if the user moved those."""
        yearly, working = np.array(self.annual.age_profile), np.arange(len(self.ages)) < self.working_years
        year = np.floor(self.ages + 0.5 - self.annual_first_age).astype(int).clip(0, len(yearly) - 1)
        earns, retired = yearly[year] > 0, year >= self.annual.working_years
        after = earns & retired & ("working_years" not in self.given)
        return np.asarray(self._shape(self.ages) * np.where(working, earns | retired, after))

    def profile(self, survey: AgeProfile, household_weights: Array | None = None) -> Array:
        """The survey's profile at the ages that it covers, and the default's shape at the others."""
        return self._spliced(survey, household_weights)[0]

    def uncovered_ages(self, survey: AgeProfile) -> list[int]:
        """The working ages at which the survey has too few rows."""
        (youngest, oldest), covered = self.working_ages, survey.ages[survey.covered]
        return [age for age in range(youngest, oldest + 1) if age not in covered]

    def summary(self, survey: AgeProfile, draws: list[Array]) -> dict[str, Any]:
        """For the report. `draws` are the resamples' profiles."""
        profile, scale = self._spliced(survey, None)
        shown = profile > 0
        interval = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull") if draws else None
        return {
            "not_covered": self.uncovered_ages(survey),
            "model": {
                "ages": self.ages[shown].tolist(),
                "profile": profile[shown].tolist(),
                "interval": None if interval is None else interval[:, shown].tolist(),
                "default": self.default_profile[shown].tolist(),
                "scale": scale,
            },
        }

    def _spliced(self, survey: AgeProfile, household_weights: Array | None) -> tuple[Array, float]:
        """The profile, and what multiplied the survey's to give it the default's mean."""
        covered, effects = survey.ages[survey.covered], survey.effects(household_weights)[survey.covered]
        # The ratio to the default is constant beyond the survey's ages, and interpolated across its gaps.
        ratio = np.exp(np.interp(self.ages, covered, effects - np.log(self._shape(covered))))
        seen = np.isin(np.floor(self.ages + 0.5), covered) & (np.arange(len(ratio)) < self.working_years)
        profile = ratio * np.where(seen, self._shape(self.ages), self.default_profile)
        scale = float(self.default_profile.sum() / profile.sum())
        return scale * profile, scale

    def _shape(self, ages: Array) -> Array:
        """The annual profile, which stays level before its first year of work and after its last."""
        yearly = np.array(self.annual.age_profile)
        years = np.flatnonzero(yearly)
        return np.asarray(np.interp(ages, self.annual_first_age + years, yearly[years]))
