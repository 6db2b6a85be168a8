"""The analysis of formulas with four axes of space, time, and one more."""

from dataclasses import replace

import numpy as np
import pytest

import driftcell
from driftcell.formulas.expression import apply, coordinate
from driftcell.model.analysis import Analysis
from driftcell.model.axes import Axis
from driftcell.model.continuity import find_break
from driftcell.model.forms import require_clear_form
from driftcell.model.periodicity import refuse_misfits
from driftcell.model.validity import check_mesh_lines
from support import model_of

WAVE = "sin(2*pi*(x + y + z + w) - 3*pi*t)"


def model_with(axes, **keys):
    model = model_of(driftcell.Case({"dimension": 4, "period": 2, "diffusion": 1} | keys))
    if axes == 5:
        return model
    model = model.extended(Axis("s", 1.0))
    (material,) = model.fluids
    drift = (*material.drift[:3], apply("cos", coordinate(5) * (10 * np.pi)))
    return replace(model, materials=[replace(material, drift=drift)])


@pytest.mark.parametrize("axes", [5, 6])
def test_waves_and_switches_are_found(axes):
    model = model_with(axes, drift=[WAVE, 0, 0, 0])
    refuse_misfits(model, lambda axis: [0])
    wavenumbers = [each.amplitudes[1:].max(axis=1).argmax() + 1 for each in Analysis(model).spectra.values()]
    assert wavenumbers == [1, 1, 1, 1, 3, 5][:axes]
    switching = Analysis(model_with(axes, drift=["(t < 0.5)*sin(2*pi*w)", "w < 0.3", 0, 0]))
    assert switching.switches == pytest.approx((0, 0.5))
    assert switching.jumps.points[switching.jumps.axes == 3, 3] == pytest.approx(0.3)


def test_faults_are_named_with_w_and_t():
    with pytest.raises(driftcell.InputError, match="'period: 4' would fit"):
        refuse_misfits(model_with(5, drift=["sin(2*pi*w)*sin(pi*t/2)", 0, 0, 0]), lambda axis: [0])
    with pytest.raises(driftcell.InputError, match=r"not positive definite at .*, t = 1"):
        check_mesh_lines(model_with(5, diffusion="2 + cos(2*pi*w) + cos(pi*t)").fluids[0])


def test_a_function_takes_five_arguments():
    model = model_with(5, diffusion=lambda x, y, z, w, t: 1 + (np.hypot(w - 0.5, t - 1) < 0.1))
    assert find_break([model.fluids[0].diffusion[0][0]], model.domain, [4] * 4).certain
    with pytest.raises(driftcell.InputError, match="form: is missing"):
        require_clear_form(model, [4] * 4)
