"""What a notebook shows of equilibria, paths and gains: a repr, a frame and a figure."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import ConcaveHAMConfig

LIFE = {
    "age_profile": [1, 1.5, 1.6, 0, 0],
    "survival": [0.99, 0.97, 0.9, 0.6, 0],
    "working_years": 3,
    "discount": 0.7,
    "depreciation": 0.5,
    "population_growth": 0.14,
    "max_assets": 5,
}


def drawn(figure, title):
    (ax,) = [ax for ax in figure.axes if ax.get_title() == title]
    return ax.lines[0]


@pytest.mark.parametrize("more", [{}, {"consumption_share": 1, "temperature": 0.01, "consumption_tax": 0.1}])
def test_means_by_age_add_up_to_the_aggregates(more):
    result = ham_env.solve_equilibrium(gym.make("LifeCycle-v0", **LIFE, **more), grid_points=100)
    means, totals = result.by_age, result.to_frame()["value"]
    cohorts = np.cumprod([1, *np.divide(LIFE["survival"][:-1], 1.14)])
    assert means["population"] == pytest.approx(cohorts / cohorts.sum()) and means["assets"][0] == 0
    assert [
        means["population"] @ means[key] for key in ("assets", "consumption", "earnings")
    ] == pytest.approx(
        [
            totals["capital"] - totals["bequests"],
            totals["output"] - (0.5 + 0.14) * totals["capital"],
            totals["wage"] * totals["labor"],
        ],
        rel=1e-3,
    )
    assert means["population"] @ means["hours"] == pytest.approx(totals["hours"], rel=1e-4)
    assert list(drawn(result.plot(), "Assets by age").get_ydata()) == list(means["assets"])


def test_a_learned_equilibrium_shows_its_intervals_and_its_method():
    log, pairs = ham_env.load_dataset("aiyagari/uniform-1k-v0"), {"discount": ("capital_to_output", 3)}
    result = ConcaveHAMConfig().create().fit(log, economy={"temperature": 0}, calibrate=pairs)
    frame = result.to_frame()
    assert frame.loc["discount", "value"] == result.economy.discount and result.by_age is None
    assert tuple(frame.loc["wealth_gini", ["low", "high"]]) == result.intervals["wealth_gini"]
    assert len(repr(result)) < 200 and "Model-based" in repr(result)
    assert result.plot().axes[-1].get_legend().get_texts()[0].get_text() == "Model-based"


def test_a_path_and_its_gains_show_themselves():
    env = gym.make("Aiyagari1994-v0", income_states=3, discount_types=2, discount_spread=0.002)
    result = ham_env.solve_transition(env, {"labor_tax": 0.2}, phase_in=2, grid_points=100)
    frame, gains = result.to_frame(), result.welfare.to_frame().set_index("by")
    assert list(frame["labor_tax"][:3]) == [0.1, 0.2, 0.2] and list(frame["capital"]) == list(
        result.path["capital"]
    )
    assert list(gains.loc["wealth_decile", "gain"]) == list(result.welfare.by_decile)
    assert gains.loc["all", "gain"] == result.welfare.gain and len(gains.loc["labor"]) == 3
    change = 100 * (frame["capital"][5] / result.before.capital - 1)
    assert drawn(result.plot(), "Capital").get_ydata()[5] == pytest.approx(change, abs=1e-3)
    bars = result.welfare.plot().axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx(100 * result.welfare.by_decile)
    assert max(len(repr(each)) for each in (result, result.welfare, result.before)) < 130
    assert "β" in drawn(result.before.plot(), "Savings rule (greedy)").get_label()
