"""A shear that is swept sideways in step with a high harmonic of the period. Bessel's functions give its Ā."""

import numpy as np
import pytest
from scipy.special import jv

import driftcell

SWEPT = {"dimension": 2, "cell": "2*pi", "period": "2*pi", "diffusion": "D", "drift": ["sin(y)", "U + a*sin(t)"]}


@pytest.mark.parametrize(("U", "a", "D"), [(6, 2, 3e-3), (7, 2, 1e-3), (8, 2, 1e-4), (-8, 3, 1e-3), (9.001, 3, 1e-3)])
def test_a_resonance_beyond_the_grid_is_found(U, a, D):
    harmonics, case = np.arange(-40, 41), SWEPT | {"parameters": {"U": U, "a": a, "D": D}}
    exact = D + (jv(harmonics, a) ** 2 * D / (D**2 + (U + harmonics) ** 2)).sum() / 2
    alone, (together,) = driftcell.solve(case, fields=False), driftcell.sweep(case, {"D": [D]}).points
    phase = {"y": {"period": "2*pi", "drift": "U + a*sin(t)", "diffusion": "D"}}
    as_angle = driftcell.solve(case | {"dimension": 1, "drift": ["sin(y)"], "variables": phase}, fields=False)
    for report in (alone.report, together, as_angle.report):
        assert abs(report["effective_diffusion"][0][0] / exact - 1) <= report["error_estimate"] <= 1e-3


@pytest.mark.slow
def test_too_few_time_steps_give_no_estimate():
    """They miss the resonance alike, and agreed on a value that is 2.4 % off."""
    case = SWEPT | {"parameters": {"U": 8, "a": 2, "D": 1e-4}, "mesh": {"resolution": [3, 20], "steps": 10}}
    assert driftcell.solve(case, fields=False).error_estimate is None
