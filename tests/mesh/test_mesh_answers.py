"""Answers on meshes from files, against closed forms, published values and the uniform mesh."""

import runpy

import numpy as np
import pytest

import driftcell
from readers.making import (
    TWO,
    case,
    gmsh_ball,
    gmsh_layers,
    grid,
    load_gmsh,
    refusal,
    solve,
    write,
)
from support import INPUT, relative_error

PERRINS = 1.65204 * np.eye(2)
SOLID = {1: TWO[1], 2: "solid"}


@pytest.mark.parametrize("refine", [0, 1])
def test_layers_with_full_tensors(tmp_path, refine):
    def tensor(d):
        return {"diffusion": [[d, 0.2, 0.3], [0.2, d, 0.5], [0.3, 0.5, d]]}

    result = solve(gmsh_layers(tmp_path / "a.msh", 3), {1: tensor(10), 2: tensor(1)}, refine)
    expected = [[20 / 11, 0.2, 0.3], [0.2, 5.5, 0.5], [0.3, 0.5, 5.5]]
    np.testing.assert_allclose(result.effective_diffusion, expected, atol=1e-10)
    assert (result.resolution, result.refine) == (None, refine)


def test_discs_converge_to_the_published_value(tmp_path):
    load_gmsh()
    make_discs = runpy.run_path(str(INPUT / "make_discs.py"))["make_discs"]
    errors = []
    for segments in (32, 64, 128):
        make_discs(tmp_path / "a.msh", segments)
        errors.append(relative_error(solve(tmp_path / "a.msh").effective_diffusion, PERRINS))
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 5e-4


def test_the_example_estimates_its_error_and_says_what_that_leaves_out():
    result = driftcell.solve(INPUT / "discs-2d.yaml")
    error = relative_error(result.effective_diffusion, PERRINS)
    assert error < result.error_estimate < 1e-3
    assert "curved shape" in result.convergence["note"] and result.warnings == []


@pytest.mark.parametrize("method", ["regular", "cordes"])
@pytest.mark.parametrize(("n", "cells", "refine"), [(1, 3, 2), (2, 1, 3), (2, 3, 1), (3, 5, 0)])
def test_a_grid_from_a_file_is_the_uniform_mesh(tmp_path, n, cells, refine, method):
    last = "xyz"[n - 1]
    keys = {
        "form": "nondivergence",
        "method": method,
        "diffusion": f"2 + sin(2*pi*(x + {last}))",
        "drift": [f"0.3 + cos(2*pi*{last})"] * n,
        "source": ["sin(2*pi*x)"] * n,
    }
    got = solve(write(tmp_path / "a.vtu", *grid(*[cells] * n)), None, refine, **keys)
    want = driftcell.solve({"dimension": n, **keys}, resolution=cells << refine, estimate=False)
    np.testing.assert_allclose(got.effective_diffusion, want.effective_diffusion, atol=1e-7)
    np.testing.assert_allclose(got.effective_drift, want.effective_drift, atol=1e-7)
    points = np.random.default_rng(0).uniform(-1, 2, (300, n))
    for field in ("density", "corrector", "corrector_gradient", "source_solution"):
        np.testing.assert_allclose(getattr(got, field)(points), getattr(want, field)(points), atol=1e-6)


def test_refined_tetrahedra_converge_in_the_files_coordinates(tmp_path):
    nodes, boxes = grid(4, 2, 2)
    path = write(tmp_path / "a.vtu", nodes * [2, 1, 1] + [-5, 3, 0], boxes)
    expected = np.diag([np.sqrt(3), 2, 2])
    results = [solve(path, None, refine, diffusion="where(x < 0, 2 + sin(pi*x), 99)") for refine in (1, 2, 3)]
    errors = [relative_error(result.effective_diffusion, expected) for result in results]
    assert errors[0] > 3.5 * errors[1] > 3.5**2 * errors[2]


@pytest.mark.parametrize("method", ["auto", "cordes"])
def test_nondivergence_layers_have_the_harmonic_mean(tmp_path, method):
    # Without drift, a scalar diffusion a has the measure 1/a, and the harmonic mean in every direction.
    result = solve(gmsh_layers(tmp_path / "a.msh", 2), form="nondivergence", method=method)
    assert result.method == method.replace("auto", "regular")
    np.testing.assert_allclose(result.effective_diffusion, 20 / 11 * np.eye(2), atol=1e-9)
    np.testing.assert_allclose(result.density([[0.2, 0.3], [0.7, 0.3]]), [20 / 11, 2 / 11])


def test_a_hole_is_solid(tmp_path):
    hole, filled = (gmsh_ball(tmp_path / f"{hole}.msh", 2, hole=hole, size=0.05) for hole in (True, False))
    results = solve(hole, None, 1, tmp_path / "out"), solve(filled, SOLID, 1), driftcell.load(tmp_path / "out")
    for result in results:
        fraction = 1 - result.porosity
        assert fraction == pytest.approx(np.pi * 0.3**2, rel=0.01)
        rayleigh = 1 - 2 * fraction / (1 + fraction - 0.305827 * fraction**4)
        assert relative_error(result.effective_conductivity, rayleigh * np.eye(2)) < 2e-3
        np.testing.assert_allclose(result.density([[0.5, 0.4], [0.1, 1.9]]), [0, 1 / result.porosity])
        assert np.isnan(result.corrector([[0.5, 0.4]])).all()
    for path, materials in ((hole, None), (filled, SOLID)):
        assert "form: divergence" in refusal(path, materials, form="nondivergence")
        assert "cordes" in refusal(path, materials, method="cordes")


def test_a_hole_may_cross_the_faces(tmp_path):
    nodes, boxes = grid(4, 4, 4)
    distances = np.abs(nodes[boxes].mean(axis=1) - 0.5)
    middle = solve(write(tmp_path / "a.vtu", nodes, boxes[distances.max(axis=1) > 0.25]), None, 1)
    corners = solve(write(tmp_path / "b.vtu", nodes, boxes[distances.min(axis=1) < 0.25]), None, 1)
    assert corners.porosity == pytest.approx(7 / 8) and corners.vertices == middle.vertices
    np.testing.assert_allclose(corners.effective_conductivity, middle.effective_conductivity, atol=1e-9)


@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.parametrize("depth", [(), (1,), (3,)])
def test_a_chequerboard_touches_without_conducting(tmp_path, depth, refine):
    path = write(tmp_path / "a.vtu", *grid(2, 2, *depth), label=lambda x, y, *_: 1 + ((x > 0.5) != (y > 0.5)))
    result = solve(path, SOLID, refine)
    expected = np.diag([0, 0, 0.5][: 2 + len(depth)])
    np.testing.assert_allclose(result.effective_conductivity, expected, atol=1e-9)
    assert result.tortuosity[:2] == [None, None]


def test_an_edge_whose_ends_are_in_contact_is_itself_split(tmp_path):
    # Two columns touch along an edge, and a plate joins them at both ends.
    path = write(
        tmp_path / "a.vtu",
        *grid(3, 3, 2),
        label=lambda x, y, z: 2 - ((z < 0.5) | ((abs(x - y) < 0.1) & (x < 0.6))),
    )
    plate, columns = 6 * 6 * 3, 2 * 3 * 3
    assert solve(path, SOLID, 1).vertices == plate + columns


def test_a_solid_layer_at_the_seam_blocks_one_direction(tmp_path):
    result = solve(gmsh_layers(tmp_path / "a.msh", 3), SOLID)
    np.testing.assert_allclose(result.effective_conductivity, np.diag([0, 0.5, 0.5]), atol=1e-9)
    assert result.tortuosity == [None, pytest.approx(1), pytest.approx(1)]


def test_high_contrast_converges(tmp_path):
    # Keller: in 2D, exchanging the materials of a cell with a square's symmetry inverts its conductivity.
    results = [
        driftcell.solve(case(INPUT / "discs-2d.msh", {1: TWO[1], 2: {"diffusion": contrast}}, 1), estimate=False)
        for contrast in (1e6, 1e-6)
    ]
    assert 1 < results[0].effective_diffusion[0, 0] * results[1].effective_diffusion[1, 1] < 1.002
