"""What CONTRIBUTING.md promises: a new quantity is one class, and so is a new kind of axis."""

import csv
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import driftcell
from discrete.kinds import KINDS, Medium
from driftcell.parallel.runtime import start

COMM = start()  # PETSc must start before the modules below load

from driftcell.discrete.problem import Problem  # noqa: E402
from driftcell.formulas.expression import apply, constant, coordinate  # noqa: E402
from driftcell.mesh.uniform import UniformGeometry  # noqa: E402
from driftcell.model.axes import Angle  # noqa: E402
from driftcell.quantities.quantity import Quantity  # noqa: E402
from driftcell.quantities.value import Value  # noqa: E402
from driftcell.workflows.run import RunSettings, run_problem  # noqa: E402
from support import model_of  # noqa: E402


class Occupation(Quantity):
    """The mean of f = cos(2πx) along a path, and the variance of its integral over time, per time."""

    name = "occupation"
    is_asked = False

    def compute(self, generator):
        f = apply("cos", coordinate(0) * math.tau)
        mean, u = generator.mean(f), generator.solve(self.name, f)
        return Value(np.array([mean, 2 * generator.mean(f - mean, u)]))


@pytest.fixture
def occupation(monkeypatch):
    monkeypatch.setattr(Occupation, "is_asked", True)


def occupation_in_layers(diffusion, potential):
    """By quadrature: the flux rAu′ is an integral of r(f − ⟨f⟩), with the constant that makes u periodic."""
    x = (np.arange(20_000) + 0.5) / 20_000
    density, f = np.exp(-potential(x)) / np.exp(-potential(x)).mean(), np.cos(2 * np.pi * x)
    mean, resistance = (density * f).mean(), 1 / (density * diffusion(x))
    load = density * (f - mean) / len(x)
    flux = np.cumsum(load) - load / 2
    flux -= np.average(flux, weights=resistance)
    return np.array([mean, 2 * (flux**2 * resistance).mean()])


LAYERS = Medium([["2 + sin(p)", 0], [0, 1]], potential="0.5*cos(p + 1)")
IN_LAYERS = occupation_in_layers(lambda x: 2 + np.sin(2 * np.pi * x), lambda x: 0.5 * np.cos(2 * np.pi * x + 1))
STRIPES = Medium([[1, 0], [0, 1]], inside="sin(p) > 0", inclusion=[[4, 0], [0, 2]])
IN_STRIPES = occupation_in_layers(lambda x: np.where(x < 0.5, 4, 1), lambda x: 0 * x)
PULSING = [kind for kind in KINDS if kind.name in ("steps", "fourier in time")]
(CORDES,) = (kind for kind in KINDS if kind.method == "cordes")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in (*PULSING, CORDES)], ids=lambda kind: kind.name)
def test_a_new_quantity_gets_its_value_and_an_error_that_covers_it(kind, occupation, tmp_path):
    medium, want = (LAYERS, IN_LAYERS) if kind.takes(LAYERS) else (STRIPES, IN_STRIPES)
    result = kind.solve(medium, tmp_path, 32)
    assert np.linalg.norm(result.occupation - want) < result.errors["occupation"] * np.linalg.norm(want) + 1e-8
    assert result.errors["occupation"] < 0.1


def test_the_cordes_scheme_says_that_it_cannot_solve_for_it(occupation, tmp_path):
    with pytest.raises(driftcell.InputError, match="cannot solve for occupation"):
        CORDES.solve(LAYERS, tmp_path)


def test_with_a_period_the_bases_agree_on_it(occupation, tmp_path):
    """A clock that runs unevenly changes the variance, but not the mean."""
    steps, waves = (kind.solve(LAYERS, tmp_path, 32) for kind in PULSING)
    assert waves.occupation[0] == pytest.approx(IN_LAYERS[0], abs=1e-9)
    assert waves.occupation[1] > 1.05 * IN_LAYERS[1]
    size = np.linalg.norm(waves.occupation)
    assert np.linalg.norm(steps.occupation - waves.occupation) < size * steps.errors["occupation"] < 0.01


@pytest.mark.parametrize("basis", ["p1", "fourier"])
def test_a_tolerance_applies_to_it(basis, occupation, tmp_path):
    case, _ = KINDS[0].pose(LAYERS, tmp_path)
    result = driftcell.solve(case, basis=basis, tolerance=1e-6)
    assert result.errors["occupation"] < 1e-6
    assert np.linalg.norm(result.occupation - IN_LAYERS) < 1e-6


def test_it_is_printed_stored_and_swept(occupation, tmp_path):
    case = {"dimension": 1, "parameters": {"a": 1}, "diffusion": 1, "potential": "a*cos(2*pi*x)"}
    result = driftcell.solve(case, output=tmp_path / "run")
    assert "Occupation" in str(result) and "-0.446" in str(result)  # −I₁(1)/I₀(1)
    assert np.array_equal(driftcell.load(tmp_path / "run").occupation, result.occupation)
    driftcell.sweep(case, {"a": [1, 2]}, output=tmp_path / "sweep")
    first, _ = csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines())
    assert float(first["occupation_1"]) == pytest.approx(result.occupation[0])
    assert float(first["occupation_error"]) == pytest.approx(result.errors["occupation"])


@dataclass(frozen=True)
class Turning(Angle):
    """A heading that turns at a fixed rate."""

    rate: float = 0.0

    def terms(self, index):
        return {(index, None): constant(-self.rate)}


@pytest.mark.parametrize(("speed", "diffusion", "rate"), [(3, 0.5, 2), (0.2, 4, -1)])
def test_a_new_axis_gives_the_diffusion_of_a_chiral_swimmer(speed, diffusion, rate):
    case = driftcell.Case(dimension=2, diffusion=0.1)
    model = model_of(case).extended(Turning("theta", 2 * math.pi, diffusion=constant(diffusion), rate=rate))
    swimming = tuple(apply(function, coordinate(2)) * speed for function in ("cos", "sin"))
    model = replace(model, materials=[replace(model.material(0), drift=swimming)])
    problem = Problem.of(case.spec, model, UniformGeometry(model.unit_cell, (8, 8)), COMM)
    result = run_problem(problem, RunSettings(tolerance=1e-9, fields=False), 0.0)
    active = speed**2 * diffusion / (2 * (diffusion**2 + rate**2))
    assert result.effective_diffusion == pytest.approx((0.1 + active) * np.eye(2), abs=1e-8)
