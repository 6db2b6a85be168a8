"""Trends of made-up values limit + c·hᵖ, whose true error is known."""

import math

import numpy as np
import pytest

from driftcell.accuracy.richardson import trend
from driftcell.base.arrays import distance
from driftcell.quantities.value import Value

TRIALS = 300


def on_arrays(function):
    return lambda arrays, *others: function([Value(array) for array in arrays], *others)


error_at_order, find_trend, observed_order = map(
    on_arrays, (trend.error_at_order, trend.find_trend, trend.observed_order)
)


def draw(random):
    """A limit, a direction of norm 1, and three spacings, the finest first."""
    n = random.integers(1, 5)
    limit, direction = random.normal(size=(2, n, n))
    spacings = random.uniform(0.01, 0.1) * np.cumprod([1, *random.uniform(1.25, 3, 2)])
    return limit, direction / np.linalg.norm(direction), spacings


def power_laws(seed, least, greatest):
    """Values, their spacings, their order, and the error of the first."""
    random = np.random.default_rng(seed)
    for _ in range(TRIALS):
        (limit, direction, spacings), order = draw(random), random.uniform(least, greatest)
        error = 10 ** random.uniform(-5, -1)
        yield [limit + error * (h / spacings[0]) ** order * direction for h in spacings], spacings, order, error


def anything(seed):
    """Arguments of `find_trend` with changes of any size and direction."""
    random = np.random.default_rng(seed)
    for _ in range(TRIALS):
        first, direction, spacings = draw(random)
        near = 10 ** random.uniform(-6, -2)
        turned = random.choice([1, 1, -1]) * direction + random.choice([0, 1]) * random.normal(size=first.shape)
        values = np.cumsum([first, near * direction, near * 10 ** random.uniform(-1, 1.3) * turned], axis=0)
        noise, scatter = near * 10 ** random.uniform(-4, 1), random.choice([0, near * 10 ** random.uniform(-1, 2)])
        count = random.choice([2, 3, 3, 3, 3])
        yield list(values[:count]), spacings[:count], noise, bool(random.integers(2)), scatter


def test_the_order_of_a_power_law_is_recovered():
    for values, spacings, order, _ in power_laws(0, -3, 5):
        assert observed_order(values, spacings) == pytest.approx(order, abs=1e-5)


def test_equal_neighbours_have_no_order():
    for (first, second, _), spacings, _, _ in power_laws(1, 1, 2):
        assert observed_order([first, first, second], spacings) is None
        assert observed_order([first, second, second], spacings) is None


def test_the_error_is_exact_at_the_true_order_and_larger_at_a_lower_one():
    for values, spacings, order, error in power_laws(2, 0.2, 4):
        for count in (2, 3):
            assert error_at_order(values[:count], spacings[:count], order) == pytest.approx(error, rel=1e-6)
            assert error_at_order(values[:count], spacings[:count], 0.8 * order) > error


def test_a_chance_agreement_with_one_mesh_does_not_hide_the_error():
    for (first, _, last), spacings, order, error in power_laws(3, 0.2, 4):
        assert error_at_order([first, first, last], spacings, order) == pytest.approx(error, rel=1e-6)


@pytest.mark.parametrize("corners", [False, True])
def test_one_power_is_steady_and_covered_closely(corners):
    for values, spacings, order, error in power_laws(4, 0.2, 2):
        found = find_trend(values, spacings, 1e-12, corners)
        assert found.steady and found.order == pytest.approx(order, abs=1e-5)
        assert 2 * error < found.error < 3.01 * error


def test_an_order_beyond_the_scheme_is_not_believed():
    for values, spacings, _, error in power_laws(5, 2.7, 5):
        found = find_trend(values, spacings, 1e-12, False)
        assert not found.steady and found.error > 10 * error


def test_two_values_cover_an_order_down_to_a_half():
    for values, spacings, _, error in power_laws(6, 0.5, 3):
        found = find_trend(values[:2], spacings[:2], 1e-12, False)
        assert (found.order, found.steady) == (None, False) and error < found.error < math.inf


@pytest.mark.parametrize(("orders", "corners"), [((2, 3), False), ((2, 4), False), ((1, 2), True), ((0.7, 1.4), True)])
def test_the_error_covers_a_second_term(orders, corners):
    """It points anywhere, and on the coarsest mesh it is up to half the first."""
    random = np.random.default_rng(7)
    for _ in range(TRIALS):
        limit, direction, spacings = draw(random)
        other = random.normal(size=limit.shape)
        other *= random.uniform(0, 0.5) / np.linalg.norm(other)
        values = [limit + 0.1 * (h ** orders[0] * direction + h ** orders[1] * other) for h in spacings / spacings[2]]
        assert find_trend(values, spacings, 1e-12, corners).error >= distance(values[0], limit)


def test_values_that_alternate_about_the_limit_are_covered():
    for values, spacings, order, error in power_laws(8, 0, 3):
        step = (values[1] - values[0]) / distance(values[1], values[0])
        swinging = [
            sign * error * (h / spacings[0]) ** order * step for sign, h in zip((1, -1, 1), spacings, strict=True)
        ]
        found = find_trend(swinging, spacings, 1e-12, False)
        assert not found.steady and error < found.error < math.inf


def test_changes_that_do_not_shrink_have_no_bound_unless_they_are_round_off():
    for values, spacings, _, _ in power_laws(9, -2, 0.1):
        change = distance(values[0], values[2])
        assert find_trend(values, spacings, change / 1000, False).error == math.inf
        assert change < find_trend(values, spacings, change / 10, False).error < math.inf
        agreed = find_trend(values, spacings, 2 * change, False)
        assert agreed.steady and agreed.order is None and change < agreed.error < 10 * change


def test_units_offsets_and_rotations_change_nothing():
    random = np.random.default_rng(10)
    for values, spacings, noise, corners, scatter in anything(10):
        unit, length = 10 ** random.uniform(-30, 30, 2)
        rotation, offset = np.linalg.qr(random.normal(size=values[0].shape))[0], random.normal(size=values[0].shape)
        changed = [unit * (rotation @ value @ rotation.T + offset) for value in values]
        before = find_trend(values, spacings, noise, corners, scatter)
        after = find_trend(changed, length * spacings, unit * noise, corners, unit * scatter)
        assert after.error / unit == pytest.approx(before.error, rel=1e-5)
        assert (after.order, after.steady) == (pytest.approx(before.order, abs=1e-5), before.steady)


def test_every_regime_is_reached_and_gives_a_positive_error(monkeypatch):
    """A row that an earlier one shadows would be a rule that never holds."""
    reached = set()

    def noting(row, regime):
        return regime._replace(applies=lambda seen: regime.applies(seen) and not reached.add(row))

    table = [noting(row, regime) for row, regime in enumerate(trend._REGIMES)]  # noqa: SLF001
    monkeypatch.setattr(trend, "_REGIMES", table)
    for seed in range(11, 15):
        for arguments in anything(seed):
            assert find_trend(*arguments).error > 0
    assert reached == set(range(len(table)))
