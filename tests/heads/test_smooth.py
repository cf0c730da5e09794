import numpy as np
import pytest

from ham_agents import heads
from ham_agents.heads import PartialICNN, SoftMaxAffine
from ham_agents.heads.boosted import Boosted
from ham_agents.heads.by_state import ConcaveSplines

KINDS = pytest.mark.parametrize("kind", [PartialICNN, SoftMaxAffine])


def sample(size=1500):
    """Concave in the last two inputs, steeply so at one edge, and convex in the first."""
    X = np.random.default_rng(0).uniform([1, 0, 0], [3, 1, 1], (size, 3))
    return X, X[:, 0] - 1 / (0.02 + X[:, 0] * X[:, 1] + X[:, 2])


def scrambled(kind, seed):
    head, rng = kind(context=1, steps=1, attempts=1).fit(*sample(60)), np.random.default_rng(seed)
    head.weights = rng.normal(size=head.weights.shape)
    head.shape = rng.normal(size=head.shape.shape)
    if kind is SoftMaxAffine:
        head.shape[4] = seed % 2
    return head


@pytest.mark.parametrize(("kind", "most"), [(PartialICNN, 1e-3), (SoftMaxAffine, 0.05)])
def test_a_steep_function_of_a_context_is_followed_and_saved(kind, most):
    X, y = sample()
    head = kind(context=1).fit(X[:1000], y[:1000])
    assert np.abs(head.predict(X[1000:]) - y[1000:]).mean() < most
    head.save("head.h5")
    np.testing.assert_array_equal(heads.load("head.h5").predict(X), head.predict(X))


@KINDS
@pytest.mark.parametrize("seed", range(4))
def test_any_weights_are_concave_given_the_context(kind, seed):
    head, ends = scrambled(kind, seed), np.random.default_rng(seed).normal(0, 3, (2, 2000, 3))
    ends[1, :, 0] = ends[0, :, 0]
    chord = (head.predict(ends[0]) + head.predict(ends[1])) / 2
    assert (head.predict(ends.mean(axis=0)) >= chord - 1e-9 * (1 + np.abs(chord))).all()


@KINDS
@pytest.mark.parametrize("seed", range(2))
def test_derivatives_against_differences(kind, seed):
    head, X, step = scrambled(kind, seed), sample(50)[0], 1e-6
    _, gradient, hessian = head.expand(X, 2, 0.0)
    for k, shift in enumerate(step * np.eye(3)[1:]):
        above, below = head.expand(X + shift, 2, 0.0), head.expand(X - shift, 2, 0.0)
        np.testing.assert_allclose(gradient[:, k], (above[0] - below[0]) / (2 * step), rtol=1e-4, atol=1e-6)
        np.testing.assert_allclose(hessian[:, k], (above[1] - below[1]) / (2 * step), rtol=1e-4, atol=1e-5)
    sums = np.random.default_rng(seed).normal(size=(len(head.weights), 20))
    in_shape = head.outer_gradients(sums, head.shape)[2]
    for k, shift in enumerate(step * np.eye(len(head.shape))[: 4 if kind is SoftMaxAffine else None]):
        rounding = 1e-8 * (1 + np.abs(head.outer(sums, head.shape)))
        change = head.outer(sums, head.shape + shift) - head.outer(sums, head.shape - shift)
        assert (np.abs(in_shape[k] - change / (2 * step)) < 1e-4 * np.abs(in_shape[k]) + rounding).all()


@KINDS
def test_noisy_targets_get_their_mean_and_not_their_median(kind):
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 3, (3000, 1))
    y = np.log(X[:, 0]) - (rng.random(3000) < 0.1)
    head = kind(noisy=True, steps=20, attempts=1).fit(X, y)
    assert np.abs(head.predict(X) - (np.log(X[:, 0]) - 0.1)).mean() < 0.025


@KINDS
def test_constants_few_rows_and_bad_settings(kind):
    X = sample(5)[0]
    np.testing.assert_array_equal(kind().fit(X, np.full(5, 3.0)).predict(X), 3.0)
    assert np.isfinite(kind(steps=20, attempts=1).fit(X[:2], [0.0, 1.0]).predict(X)).all()
    with pytest.raises(ValueError, match="leave an input to be concave in"):
        kind(context=3).fit(X, X[:, 0])
    with pytest.raises(ValueError, match="attempts"):
        kind(attempts=0)


@pytest.mark.parametrize("bend", [0.3, 1.0, 2.0])
def test_boosting_keeps_only_as_much_of_the_first_head_as_leaves_a_concave_rest(bend):
    """The first head learns -x². The later targets are -bend x², of which it leaves (1 - bend) x²."""
    rng = np.random.default_rng(0)
    X, weights = rng.uniform(-1, 1, (1000, 1)), np.ones(1000)
    parabola = -(X[:, 0] ** 2)
    first = SoftMaxAffine(steps=20).fit(X, parabola)
    second = SoftMaxAffine(steps=20, noisy=True, warm_start=True)
    boosted = Boosted(first, second, X)
    boosted.fit(X, parabola, weights)
    for _ in range(8):
        boosted.fit(X, bend * parabola + rng.normal(0, 0.02, 1000), weights)
    assert boosted.share == (1.0 if bend >= 1 else pytest.approx(bend, abs=0.05))
    assert np.abs(first.predict(X) + second.predict(X) - bend * parabola).mean() < 0.01


def test_splines_follow_concave_values_and_mend_others():
    grid, x, rows = np.geomspace(0.1, 10, 200), np.linspace(0.2, 9, 500), np.zeros(500, int)
    splines = ConcaveSplines.through(grid, np.array([np.log(grid), np.sin(grid)]))
    value, slope, _ = splines.expand(rows, x)
    np.testing.assert_allclose(value, np.log(x), atol=1e-4)
    np.testing.assert_allclose(slope, 1 / x, rtol=2e-4)
    assert (splines.expand(rows + 1, x)[2] <= 0).all()
