"""Every quantity against dense matrices, on seeded random media. Each error must be within its estimate."""

import functools
import json

import numpy as np
import pytest

import driftcell
from driftcell.results.further import parts_of
from quantities.dense import Dense, random_case


@functools.cache
def exact(seed, dimension):
    return Dense(random_case(seed, dimension), {1: 51, 2: 17}[dimension]).by_path()


def assert_covered(report, want):
    found = {".".join(steps): (values, errors) for steps, values, errors in parts_of(report)}
    assert found.keys() == want.keys()
    for path, (values, errors) in found.items():
        assert (np.abs(values - want[path]) <= np.array(errors) + 1e-7 * np.abs(want[path]).max()).all(), path


@pytest.mark.parametrize(
    ("seed", "dimension", "options"),
    [
        (0, 1, {"tolerance": 1e-6}),
        (1, 1, {"basis": "p1"}),
        (2, 1, {"resolution": 48}),
        (3, 1, {"basis": "fourier", "resolution": 14}),
        pytest.param(1, 2, {}, marks=pytest.mark.slow),
        *(pytest.param(seed, 2, {"basis": "p1"}, marks=pytest.mark.slow) for seed in (1, 2)),
        *(pytest.param(seed, 1, {}, marks=pytest.mark.slow) for seed in range(4, 12)),
    ],
)
def test_the_estimates_cover_the_errors(seed, dimension, options):
    result = driftcell.solve(random_case(seed, dimension), fields=False, **options)
    assert_covered(result.report, exact(seed, dimension))
    assert max(result.errors.values()) <= (0.2 if "resolution" in options else options.get("tolerance", 1e-3))
    assert json.loads(json.dumps(result.to_dict())) == result.to_dict()


def test_a_front_on_so_few_points_that_its_search_takes_all_their_functions():
    case = random_case(4, 1, strength=4)
    case["compute"] = {"front": case["compute"]["front"]}
    result = driftcell.solve(case, basis="fourier", resolution=8, estimate=False)
    assert result.front_speed == pytest.approx(Dense(case, 31).by_path()["front_speed"], rel=1e-3)
