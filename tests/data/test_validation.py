"""Rows that miss the budget set get their cause, and rounded ones are accepted."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig
from ham_env.data.validation import reconcile


def logged(name="Aiyagari-v0", behavior="random", **arguments):
    data = ham_env.collect(gym.make(name, **arguments), 1000, behavior, seed=0)
    return data.task, *(
        each.astype(float) for each in (data.observations, data.actions, data.next_observations)
    )


def in_unit(unit):
    return {"labor": [0.2345 * unit, 1.0987 * unit], "max_assets": 20 * unit, "home_production": 0.1 * unit}


def stored(values):
    return values.astype(np.float32)


def digits(values, count):
    return stored(np.vectorize(lambda value: float(f"{value:.{count}g}"))(values))


@pytest.mark.filterwarnings("ignore:.*(earn|unit)")
@pytest.mark.parametrize("behavior", ["uniform", "random", lambda seen: 0 * seen[:, :1] + 0.73333])
@pytest.mark.parametrize(
    ("name", "arguments", "unit"),
    [
        ("Aiyagari1994-v0", {}, 1),
        ("AiyagariContinuous-v0", {"borrowing_limit": 0.3333}, 1),
        *(("Aiyagari-v0", in_unit(unit), unit) for unit in (1e-3, 1, 1e4, 1e7)),
    ],
)
def test_rounded_rows_are_accepted(name, arguments, unit, behavior):
    task, seen, actions, following = logged(name, behavior, **arguments)
    money = [stored((each / unit).round(3) * unit) for each in (seen, following)]
    mended, choice, _ = reconcile(task, money[0], stored(actions.round(3)), money[1])
    np.testing.assert_allclose(choice.savings, following[:, :1], atol=1.2e-3 * unit)
    np.testing.assert_allclose(mended[:, 1], seen[:, 1], atol=6e-4 if task.continuous else 1e-6 * unit)


@pytest.mark.parametrize("name", ["Aiyagari1994-v0", "MultiAsset-v0"])
@pytest.mark.parametrize(
    "rounded", [lambda x: stored(x.round(2)), lambda x: digits(x, 4), lambda x: x.astype(np.float16)]
)
def test_other_kinds_of_rounding(name, rounded):
    task, *rows = logged(name, "uniform")
    np.testing.assert_allclose(
        reconcile(task, *map(rounded, rows))[1].savings, rows[2][:, :-1], rtol=2e-3, atol=0.03
    )


def test_savings_come_from_the_more_precise_column():
    task, seen, actions, following = logged()
    for rows in ((actions.round(2), following), (actions, following.round(1))):
        np.testing.assert_allclose(
            reconcile(task, seen, *map(stored, rows))[1].savings, following[:, :1], atol=1e-5
        )
    with pytest.warns(UserWarning, match="rounded coarsely"):
        reconcile(task, seen.round(), actions, following.round())


def standardised(values, like):
    return (values - like.mean(axis=0)) / like.std(axis=0)


MISTAKES = {
    "shifted: actions in row t .* t\\+1": lambda s, a, n: (s[:-1], a[1:], n[:-1]),
    "shifted: actions in row t .* t-1": lambda s, a, n: (s[1:], a[:-1], n[1:]),
    "shifted: next_observations": lambda s, a, n: (s[:-1], a[:-1], n[1:]),
    "shifted: observations": lambda s, a, n: (s[:-1], a[1:], n[1:]),
    "swapped": lambda s, a, n: (n, a, s),
    "a copy": lambda s, a, n: (s, a, s),
    "observations look standardised": lambda s, a, n: (standardised(s, s), a, standardised(n, s)),
    "observations look rescaled": lambda s, a, n: (s / s.max(axis=0), a, n / s.max(axis=0)),
    "actions are standardised": lambda s, a, n: (s, standardised(a, a), n),
    "savings in levels": lambda s, a, n: (s, n[:, :-1], n),
    "shares from 0 to 1": lambda s, a, n: (s, (a + 1) / 2, n),
    "cross a reset": lambda s, a, n: (s, a, np.where(np.arange(len(s))[:, None] % 50, n, s[7])),
}


@pytest.mark.parametrize("name", ["Aiyagari-v0", "AiyagariContinuous-v0", "MultiAsset-v0"])
@pytest.mark.parametrize("cause", MISTAKES)
def test_each_mistake_is_named(cause, name):
    task, *rows = logged(name)
    with pytest.raises(ValueError, match=cause):
        reconcile(task, *MISTAKES[cause](*rows))


@pytest.mark.parametrize("rounded", [stored, lambda x: stored(x.round(3))])
@pytest.mark.parametrize("behavior", ["uniform", lambda seen: (0.5 + 0.4 * np.sin(9 * seen[:, :1])).round(1)])
@pytest.mark.parametrize("cap", [20, 10_000])
def test_another_z_is_found(cap, behavior, rounded):
    _, *rows = logged(behavior=behavior, z=(1.1, 0.11), max_assets=cap)
    with pytest.raises(ValueError, match=r"another z, about \[1\.\d+, 0\.1(1|099)"):
        reconcile(logged(max_assets=cap)[0], *map(rounded, rows))


def test_another_cap_is_found():
    with pytest.raises(ValueError, match="another max_assets, of about 10"):
        reconcile(logged()[0], *logged(behavior="uniform", max_assets=10)[1:])


@pytest.mark.parametrize("reward", ["raw", "spending"])
@pytest.mark.parametrize("name", ["Aiyagari-v0", "Aiyagari1994-v0"])
def test_cfqi_learns_from_rounded_rows(name, reward):
    env = gym.make(name)
    data = ham_env.collect(env, 5000, seed=0)
    rounded = replace(
        data, **{k: getattr(data, k).round(3) for k in ("observations", "actions", "next_observations")}
    )
    exact, rough = (
        ham_env.evaluate(CFQIConfig(reward=reward).train(each, 0), env).consumption_loss
        for each in (data, rounded)
    )
    assert rough < 2 * exact + 1e-3
