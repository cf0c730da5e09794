"""The contract that every head keeps, and what is particular to each."""

import numpy as np
import pytest
from scipy.optimize import minimize

from ham_agents import heads
from ham_agents.heads import ICNN, ConcaveLSE, MaxAffine


@pytest.fixture(params=["MaxAffine", "ICNN", "ConcaveLSE"])
def make(request):
    own = {"MaxAffine": {"planes": 24}, "ICNN": {"steps": 50, "hidden": (6, 4)}, "ConcaveLSE": {}}[
        request.param
    ]
    return lambda **settings: getattr(heads, request.param)(**own, **settings)


def bowl(points=200, inputs=2, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (points, inputs))
    return X, -(X**2).sum(axis=1) + noise * rng.normal(size=points)


def error(head, X, y):
    return np.sqrt(np.mean((head.predict(X) - y) ** 2))


@pytest.mark.parametrize("inputs", [1, 2, 4])
def test_it_fits_a_concave_function_in_any_dimension(make, inputs):
    head, (X, _) = make().fit(*bowl(300, inputs, noise=0.05)), bowl(300, inputs, seed=1)
    y = -((0.8 * X) ** 2).sum(axis=1)
    assert error(head, 0.8 * X, y) < 0.5 * y.std()


def test_it_is_concave_on_random_chords_whatever_the_data(make):
    rng = np.random.default_rng(0)
    X, _ = bowl(inputs=3)
    head = make().fit(X, np.sin(4 * X[:, 0]) + X[:, 1] ** 2 + rng.normal(size=len(X)))
    a, b, t = 3 * rng.normal(size=(2000, 3)), 3 * rng.normal(size=(2000, 3)), rng.random(2000)
    chord = t * head.predict(a) + (1 - t) * head.predict(b)
    assert (head.predict(t[:, None] * a + (1 - t[:, None]) * b) >= chord - 1e-9 * (1 + np.abs(chord))).all()


@pytest.mark.parametrize("inputs", [1, 2])
def test_lipschitz_and_monotone_bounds_hold_everywhere(make, inputs):
    X, y = bowl(20 if inputs == 1 else 200, inputs)
    far, step = 5 * bowl(500, inputs, seed=1)[0], 0.01 * np.eye(inputs)
    head = make(lipschitz=0.8).fit(X, y)
    assert max(np.abs(head.predict(far + h) - head.predict(far)).max() for h in step) <= 0.008 + 1e-9
    assert error(head, X, y) < 0.7 * y.std()
    for setting, sign in (("increasing", 1), ("decreasing", -1)):
        head = make(**{setting: [0]}).fit(X, y + sign * X[:, 0])
        assert (sign * (head.predict(far + step[0]) - head.predict(far)) >= -1e-9).all()
        assert error(head, X, y + sign * X[:, 0]) < 0.3 * y.std()


def test_value_bounds_hold(make):
    X, y = bowl()
    head = make(bounds=(-1.0, -0.2)).fit(X, y)
    assert head.predict(3 * bowl(2000, seed=1)[0]).max() <= -0.2 + 1e-9
    assert min(head.predict(X).min(), head.predict((X + X[::-1]) / 2).min()) >= -1 - 1e-9
    assert error(head, X, y) < y.std()


def test_a_warm_start_follows_a_moving_target(make):
    X, y = bowl()
    head = make(warm_start=True).fit(X, 0 * y)
    for scale in (1.0, 1.2, 1.5):
        target = scale * y + X[:, 0] + 3
        assert error(head.fit(X, target), X, target) < 0.1 * y.std()


def test_weights_choose_the_points_that_count(make):
    X, y = bowl()
    good = np.arange(len(y)) % 2 == 0
    head = make().fit(X, np.where(good, y, y - 5), sample_weight=np.where(good, 1.0, 0.0))
    assert error(head, X[good], y[good]) < 0.15 * y.std()


def test_a_round_trip_through_a_file(make):
    X, y = bowl(noise=0.1)
    head = make(bounds=(None, -0.1), increasing=[1], seed=np.int64(4)).fit(X, y)
    head.save("head.h5")
    for loaded in (heads.load("head.h5"), type(head).load("head.h5")):
        np.testing.assert_array_equal(loaded.predict(X), head.predict(X))
        assert loaded.describe() == head.describe()
    with pytest.raises(ValueError, match=f"head.h5: it holds a '{head.kind}' head, not 'partial_icnn'"):
        heads.PartialICNN.load("head.h5")


def test_derivatives_match_finite_differences(make):
    X, y = bowl(inputs=3)
    head, points, h = make().fit(X, y), 0.5 * bowl(20, 3, seed=1)[0], 1e-6 * np.eye(3)[-1]
    np.testing.assert_allclose(
        head.slope(points), (head.predict(points + h) - head.predict(points)) / 1e-6, atol=1e-4
    )
    here, there = head.expand(points, 2, 0.05), head.expand(points + h, 2, 0.05)
    np.testing.assert_allclose(here[1][:, 1], (there[0] - here[0]) / 1e-6, atol=1e-3)
    np.testing.assert_allclose(here[2][:, :, 1], (there[1] - here[1]) / 1e-6, atol=1e-2)


def test_degenerate_data(make):
    X, y = bowl(40)
    assert make().fit(X[:1], y[:1]).predict(X[:1]) == pytest.approx(y[:1], abs=1e-6)
    odd = np.column_stack([X[:, 0], X[:, 0], np.full(40, 7.0)]).repeat(2, axis=0)
    assert error(make().fit(odd, -(odd[:, 0] ** 2)), odd, -(odd[:, 0] ** 2)) < 0.05


def test_bad_input_is_named(make):
    X, y = bowl()
    with pytest.raises(RuntimeError, match="call fit"):
        make().predict(X)
    with pytest.raises(ValueError, match="y must be finite"):
        make().fit(X, y * np.nan)
    with pytest.raises(ValueError, match="same rows"):
        make().fit(X, y[1:])
    with pytest.raises(ValueError, match="2 columns"):
        make().fit(X, y).predict(X[:, :1])


def test_the_papers_number_of_planes():
    assert len(MaxAffine("paper").fit(*bowl(10_000)).slopes) == 22
    assert len(MaxAffine("paper").fit(*bowl(1000)).slopes) == 10


def test_lse_reaches_the_optimum_of_the_full_program():
    X, y = bowl(25, noise=0.3)
    i, j = np.nonzero(~np.eye(25, dtype=bool))
    rows = np.zeros((len(i), 25, 3))
    rows[np.arange(len(i)), i], rows[np.arange(len(i)), j, 0] = (
        np.column_stack([np.ones(len(i)), X[j] - X[i]]),
        -1,
    )
    rows = rows.reshape(len(i), -1)
    constraint = {"type": "ineq", "fun": lambda v: rows @ v, "jac": lambda v: rows}
    full = minimize(
        lambda v: ((v[::3] - y) ** 2).sum(),
        np.zeros(75),
        constraints=constraint,
        tol=1e-12,
        options={"maxiter": 500},
    )
    assert 25 * error(ConcaveLSE().fit(X, y), X, y) ** 2 == pytest.approx(full.fun, rel=1e-4)


def test_lse_reports_a_true_bound_on_its_excess_risk():
    X, y = bowl(300, noise=0.3)
    rough, fine = ConcaveLSE(tolerance=0.5).fit(X, y), ConcaveLSE().fit(X, y)
    assert 0 < 300 * (error(rough, X, y) ** 2 - error(fine, X, y) ** 2) <= rough.excess_risk
    assert fine.excess_risk < 1e-3


def test_lse_refuses_or_says_that_it_subsamples():
    with pytest.raises(ValueError, match="at most max_points=5,000"):
        ConcaveLSE().fit(*bowl(5001))
    with pytest.warns(UserWarning, match="subsamples 50 of the 200"):
        assert len(ConcaveLSE(max_points=50, subsample=True).fit(*bowl()).slopes) == 50


@pytest.mark.parametrize("count", [1, 2, 12])
def test_the_lemma_from_planes_to_a_network_and_back(count):
    planes, X = MaxAffine(count).fit(*bowl(inputs=3)), 3 * bowl(500, 3, seed=1)[0]
    network = ICNN.from_planes(planes)
    assert len(network.layers) == count
    np.testing.assert_allclose(network.predict(X), planes.predict(X), atol=1e-10)
    np.testing.assert_allclose(network.to_planes().slopes, planes.slopes, atol=1e-10)


def test_the_lemma_from_a_trained_network_to_planes():
    network, X = ICNN(hidden=[1] * 5, activation="relu", steps=20).fit(*bowl()), 3 * bowl(500, seed=1)[0]
    assert len(network.to_planes().slopes) == 6
    np.testing.assert_allclose(network.to_planes().predict(X), network.predict(X), atol=1e-10)
    with pytest.raises(ValueError, match="width 1"):
        ICNN(steps=1).fit(*bowl()).to_planes()
    with pytest.raises(ValueError, match="device"):
        ICNN(device="abacus")
