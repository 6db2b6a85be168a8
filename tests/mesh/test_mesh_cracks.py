"""Doubled nodes are a crack or a seam, as the case says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from readers.making import (
    CRACK,
    SEAM,
    TWO,
    assert_layers,
    case,
    cracked,
    gmsh_cell,
    grid,
    left_and_right,
    refusal,
    solve,
    write,
)
from support import relative_error


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.vtu"


@pytest.mark.parametrize("ends", ["periodic", "fixed"])
@pytest.mark.parametrize("cells", [(4,), (4, 1), (2, 3), (2, 2, 1)])
def test_a_crack_through_the_cell(path, cells, ends):
    write(path, *cracked(*grid(*cells), 0.5), label=left_and_right)
    message = refusal(path, mesh={"ends": ends})
    assert "mesh.doubled_nodes: crack" in message and "mesh.doubled_nodes: seam" in message
    assert_layers(joined := solve(path, refine=1, mesh={"ends": ends, **SEAM}))
    assert joined.warnings == []
    result = solve(path, refine=1, mesh={"ends": ends, **CRACK})
    assert_allclose(result.effective_conductivity, np.diag([0, 5.5, 5.5][: len(cells)]), atol=1e-9)
    assert result.porosity == pytest.approx(1)
    assert result.diagnostics[0]["code"] == "blocked_direction"


def test_the_fields_jump_at_a_crack(path, tmp_path):
    solve(write(path, *cracked(*grid(4, 2), 0.5)), None, 1, tmp_path / "out", mesh=CRACK)
    x = np.array([0.1, 0.5 - 1e-6, 0.5 + 1e-6, 0.9])
    corrector = driftcell.load(tmp_path / "out").corrector(np.column_stack([x, 0.3 + 0 * x]))[:, 0]
    assert_allclose(corrector, np.round(x) - x, atol=1e-8)  # so that x + χ is constant between two cracks


@pytest.mark.parametrize(
    ("middle", "ends"), [(0.5, "periodic"), (0, "periodic"), (0.25, "periodic"), (0.5, "fixed"), (0, "fixed")]
)
def test_a_row_of_cracks_adds_the_resistance_of_a_grating(path, middle, ends):
    # Those of half the period's length add (ln 2)/π. They lie inside, cross a face, or have a tip on it.
    write(path, *cracked(*grid(np.linspace(0, 3, 13), 4), 1.5, lambda y: abs((y - middle + 0.5) % 1 - 0.5) < 0.2))
    result = driftcell.solve(case(path, None, mesh={"ends": ends, **CRACK}), tolerance=2e-3)
    assert relative_error(result.effective_diffusion, np.diag([3 / (3 + np.log(2) / np.pi), 1])) < result.error_estimate
    assert result.error_estimate < 2e-3 and result.warnings == []


def test_a_crack_with_a_front_in_3d(path):
    def conductivity(*depth):
        write(path, *cracked(*grid(4, 4, *depth), 0.5, lambda y, *_: abs(y - 0.5) < 0.2))
        return solve(path, None, mesh=CRACK).effective_diffusion

    plane = conductivity()[0, 0]
    assert plane < 0.95
    assert_allclose(conductivity(2), np.diag([plane, 1, 1]), atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_a_penny_shaped_crack_from_gmsh(tmp_path, order):
    radius = 0.25
    with gmsh_cell(tmp_path / "whole.msh", 3, lambda occ: [], ElementOrder=order) as gmsh:
        disc = gmsh.model.occ.addDisk(0.5, 0.5, 0.5, radius, radius)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.embed(2, [disc], 3, 1)
        gmsh.model.mesh.setTransfiniteCurve(gmsh.model.getBoundary([(2, disc)])[0][1], 13)
        gmsh.model.addPhysicalGroup(2, [disc], 5)
        gmsh.model.addPhysicalGroup(3, [1], 1)
        gmsh.model.mesh.generate(3)
        gmsh.plugin.setNumber("Crack", "Dimension", 2)
        gmsh.plugin.setNumber("Crack", "PhysicalGroup", 5)
        gmsh.plugin.run("Crack")
        gmsh.write(str(tmp_path / "a.msh"))
        gmsh.model.mesh.clear()
    assert "doubled nodes" in refusal(tmp_path / "a.msh", None)
    coarse, fine = (solve(tmp_path / "a.msh", None, refine, mesh=CRACK).effective_diffusion for refine in (1, 2))
    dilute = 8 / 3 * radius**3 * (1 if order == 2 else (3 / np.pi) ** 1.5)  # the polygon has that share of the area
    assert_allclose(1 - (2 * fine - coarse).diagonal(), [0, 0, dilute / (1 + dilute / 3)], rtol=0.03, atol=1e-9)


def test_a_crack_that_only_a_middle_node_shows(path):
    nodes, quads = grid(4, 4)
    middles = (nodes[quads] + nodes[np.roll(quads, -1, axis=1)]) / 2
    shared, numbers = np.unique(middles.reshape(-1, 2), axis=0, return_inverse=True)
    cells, nodes = np.hstack([quads, len(nodes) + numbers.reshape(-1, 4)]), np.concatenate([nodes, shared])
    nodes, cells = cracked(nodes, cells, 0.5, lambda y: y == 0.375)
    write(path, nodes, ("quad8", cells))
    assert "doubled nodes" in refusal(path, None)
    assert solve(path, None, 2, mesh=CRACK).effective_diffusion[0, 0] < 0.98


def test_doubled_nodes_that_cannot_matter(path):
    write(path, *cracked(*grid(4, 2), 0.5), label=left_and_right)
    assert_allclose(solve(path, {1: TWO[1], 2: "solid"}).effective_conductivity, np.diag([0, 0.5]), atol=1e-9)
    nodes, quads = grid(2, 2)
    write(path, nodes[quads[[0, 3]].ravel()], np.arange(8).reshape(2, 4))  # two squares that meet in a corner
    assert solve(path, None, mesh={"ends": "fixed"}).porosity == pytest.approx(0.5)


def test_cells_that_all_have_their_own_nodes(path):
    nodes, quads = grid(4, 4)
    write(path, nodes[quads.ravel()], np.arange(quads.size).reshape(quads.shape), label=left_and_right)
    assert "mesh.doubled_nodes: seam" in refusal(path)
    assert_layers(solve(path, mesh=SEAM))
