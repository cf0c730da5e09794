"""The best policy: the search on known functions, and `optimize_policy` against scans of single paths."""

import math
import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import ConcaveHAMConfig
from ham_env import optimize_policy, solve_transition
from ham_env.market.optimum.search import PRECISION, Search

SPENDS = {"spending_to_output": 0.2, "balance": "labor_tax"}
SHORT_LIFE = {
    "age_profile": [1, 1.4, 1.6, 1.6, 1.5, 0, 0, 0],
    "working_years": 5,
    "survival": [1, 1, 0.99, 0.97, 0.9, 0.8, 0.5, 0],
    "discount": 0.8,
    "depreciation": 0.4,
    "max_assets": 4,
}


def small(env_id="AiyagariHours-v0", **arguments):
    return ham_env.solve_equilibrium(gym.make(env_id, **arguments), grid_points=60)


@pytest.fixture(scope="module")
def start():
    return small(income_states=3)


def gain(start, **change):
    return solve_transition(start, change).welfare.gain


def bump(x, centre, width):
    return math.exp(-(((x - centre) / width) ** 2))


@pytest.mark.parametrize(
    ("function", "top"),
    [
        (lambda x: -((x - 0.337) ** 2), 0.337),
        (lambda x: -abs(x - 0.612), 0.612),
        (lambda x: -((x - 0.02) ** 2), 0.02),  # between an edge and the next point of the scan
        (lambda x: bump(x, 0.2, 0.1) + 1.1 * bump(x, 0.75, 0.06), 0.75),  # the scan favours the lower peak
        (lambda x: x if x < 0.63 else math.nan, 0.63),
        (lambda x: math.nan if 0.25 < x < 0.55 else -((x - 0.58) ** 2), 0.58),
    ],
)
def test_the_search_finds_the_top_of_a_curve(function, top):
    search = Search(lambda point: function(*point), [(0, 1)], 11, 1e-9)
    assert search.run() == pytest.approx((top,), abs=2 * PRECISION)
    assert len(search.values) < 35


def test_the_search_is_as_precise_on_lopsided_peaks_and_kinks():
    for top, power, slope in np.random.default_rng(0).uniform([0, 1, 0.2], [1, 3, 5], (100, 3)):

        def peak(point, top=top, power=power, slope=slope):
            return -(max(top - point[0], slope * (point[0] - top)) ** power)

        assert Search(peak, [(0, 1)], 11, 1e-12).run() == pytest.approx((top,), abs=2 * PRECISION)


@pytest.mark.parametrize("top", [(0.41, 2.3), (0.97, -0.9), (1.2, 1.0)])
def test_the_search_follows_a_ridge_in_two_parameters(top):
    def ridge(x, y):
        return -20 * (x - top[0] - (y - top[1]) / 5) ** 2 - (y - top[1]) ** 2 / 10

    x, y = np.meshgrid(np.linspace(0, 1, 1001), np.linspace(-1, 3, 1001))
    highest = ridge(x, y).argmax()
    search = Search(lambda point: ridge(*point), [(0, 1), (-1, 3)], 7, 1e-9)
    assert search.distance(search.run(), (x.flat[highest], y.flat[highest])) < 4 * PRECISION


def test_the_search_returns_an_edge_exactly_and_knows_a_flat_top():
    assert Search(lambda point: point[0], [(0.1, 0.7)], 11, 1e-9).run() == (0.7,)
    assert Search(lambda point: math.nan, [(0, 1)], 11, 1e-9).run() is None
    plateau = Search(lambda point: min(point[0], 0.6), [(0, 1)], 11, 1e-9)
    assert plateau.run()[0] >= 0.6 and plateau.flat_range(0) == (0.6, 1)


@pytest.mark.slow
def test_the_best_tax_is_that_of_a_scan_of_single_paths(start):
    found = optimize_policy(start, {"labor_tax": (0, 0.6)}, points=4)
    scan = {
        tax: solve_transition(start, {"labor_tax": tax}).figures for tax in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
    }
    gains = [each["welfare_gain"] for each in scan.values()]
    taxes, fitted = np.polynomial.Polynomial.fit([0, *scan], [0, *gains], 6).linspace(2001)
    assert found.best["labor_tax"] == pytest.approx(taxes[fitted.argmax()], abs=0.003)
    assert found.welfare_gain == pytest.approx(fitted.max(), abs=1e-5)
    assert found.transition.parameters["labor_tax"][0] == found.best["labor_tax"]
    assert not found.notes and not found.intervals and not found.at_edge

    curve = found.to_frame().set_index("labor_tax")
    assert list(curve.index) == sorted([0, 0.2, 0.4, 0.6, found.best["labor_tax"]])
    for tax in (0.2, 0.4, 0.6):
        assert dict(curve.loc[tax]) == pytest.approx({name: scan[tax][name] for name in curve}, abs=1e-3)
        assert curve.loc[tax, "welfare_gain"] == pytest.approx(scan[tax]["welfare_gain"], abs=1e-5)
    assert found.plot().axes[0].lines[0].get_ydata() == pytest.approx(100 * curve["welfare_gain"].to_numpy())


def test_every_reform_has_the_same_timing_and_other_changes(start):
    with pytest.warns(UserWarning, match="upper edge of its range. A wider range may do better"):
        found = optimize_policy(start, {"labor_tax": (0, 0.04)}, {"capital_tax": 0.1}, phase_in=3, points=3)
    assert found.best == {"labor_tax": 0.04} and found.at_edge == ["labor_tax"]
    for tax, each in zip(found.curve["labor_tax"], found.curve["welfare_gain"], strict=True):
        single = solve_transition(start, {"labor_tax": tax, "capital_tax": 0.1}, phase_in=3)
        assert each == pytest.approx(single.welfare.gain, abs=1e-5)


def test_no_change_is_best_if_every_reform_loses():
    with pytest.warns(UserWarning, match="lower edge"):
        found = optimize_policy(
            small(income_states=3, **SPENDS), {"spending_to_output": (0.2, 0.3)}, points=3
        )
    assert found.best == found.status_quo and found.transition is None
    assert found.welfare_gain == 0 and (found.curve["welfare_gain"][1:] < -0.01).all()


@pytest.mark.slow
def test_it_says_which_part_of_the_range_has_no_equilibrium():
    before = small(income_states=3, **SPENDS)
    with pytest.warns(UserWarning) as said:
        found = optimize_policy(before, {"transfer_to_output": (-0.5, 0.8)}, points=4)
    assert [str(each.message) for each in said] == found.notes
    assert any(re.search("no equilibrium at transfer_to_output=0.8.*Laffer", note) for note in found.notes)
    assert any(
        re.search("no equilibrium at transfer_to_output=-0.5.*lump-sum tax", note) for note in found.notes
    )
    assert found.failures[0.8,] == "no equilibrium" and np.isnan(found.curve["welfare_gain"][-1])
    assert "No equilibrium" in [text.get_text() for text in found.plot().legends[0].texts]
    with pytest.raises(ValueError, match=r"no reform in the range.*lump-sum tax"):
        optimize_policy(before, {"transfer_to_output": (-0.6, -0.4)}, points=3)


@pytest.mark.slow
def test_a_life_cycle_counts_the_living_and_reports_newborns():
    before = small("LifeCycle-v0", **SHORT_LIFE)
    found = optimize_policy(before, {"replacement_rate": (0, 1.8)}, points=4)
    best = found.best["replacement_rate"]
    single = solve_transition(before, found.best).welfare
    assert (found.welfare_gain, found.newborn_gain) == pytest.approx((single.gain, single.newborn_gain))
    assert max(gain(before, replacement_rate=best + step) for step in (-0.05, 0.05)) < found.welfare_gain
    assert (
        found.curve["newborn_gain"][0] > 0 > found.curve["welfare_gain"][0]
    )  # the unborn would abolish them


@pytest.mark.slow
def test_two_parameters_beat_all_their_neighbours(start):
    found = optimize_policy(start, {"labor_tax": (0, 0.7), "capital_tax": (0, 0.8)}, points=4)
    labor, capital = found.best.values()
    for i, j in np.ndindex(3, 3):
        change = {"labor_tax": labor + 0.02 * (i - 1), "capital_tax": capital + 0.02 * (j - 1)}
        assert gain(start, **change) <= found.welfare_gain + 1e-9
    assert len(found.to_frame()) == 17 and len(found.plot().axes) == 6


@pytest.mark.slow
def test_the_band_and_the_interval_are_those_of_a_search_in_each_draw():
    log = ham_env.collect(gym.make("AiyagariHours-v0", income_states=3), 3000, seed=0)
    learned = ConcaveHAMConfig().create().fit(log)
    learned = replace(learned, alternatives=learned.alternatives[:6])
    over, options = {"labor_tax": (0, 0.8)}, {"points": 5, "grid_points": 60}
    found = optimize_policy(learned, over, **options)
    draws = [optimize_policy(each, over, **options) for each in learned.alternatives]

    def half_width(values, centre):  # 2.447 is Student's t with 6 degrees of freedom
        return 2.447 * np.sqrt(np.mean((np.array(values) - centre) ** 2))

    low, high = found.intervals["labor_tax"]
    bests = [each.best["labor_tax"] for each in draws]
    assert (high - low) / 2 == pytest.approx(half_width(bests, found.best["labor_tax"]), rel=0.15)
    row, *others = (each.to_frame().set_index("labor_tax").loc[0.6] for each in (found, *draws))
    width = half_width([each["welfare_gain"] for each in others], row["welfare_gain"])
    assert row["welfare_gain_high"] - row["welfare_gain"] == pytest.approx(width, rel=0.15)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({}, {}, "one or two parameters"),
        ({"labor_tax": 0.2}, {}, "the range of labor_tax"),
        ({"labor_tax": (0.5, 0)}, {}, "a low value and then a higher one"),
        ({"labor_tax": (0, 1.5)}, {}, "each end of the range of labor_tax"),
        ({"labour_tax": (0, 0.5)}, {}, "labor_tax"),
        ({"risk_aversion": (1, 3)}, {}, "changes preferences"),
        ({"transfer_to_output": (0, 0.1)}, {}, "balances the government's budget"),
        ({"labor_tax": (0, 0.5)}, {"change": {"labor_tax": 0.1}}, "both searched over and set"),
        ({"labor_tax": (0, 0.5)}, {"points": 2}, "points"),
        ({"labor_tax": (0, 0.5)}, {"decay": 2}, "decay"),
    ],
)
def test_a_bad_search_is_refused_with_its_cause(start, over, options, message):
    with pytest.raises(ValueError, match=message):
        optimize_policy(start, over, **options)
