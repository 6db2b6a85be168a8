"""Refinement follows curved surfaces, and the estimate covers the error of their facets."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftcell
from driftcell.readers.meshes import node_orders
from driftcell.readers.meshes.contents import SHAPES
from readers.making import TWO, assert_layers, case, gmsh_ball, gmsh_cell, gmsh_layers, grid, refusal, solve, write
from support import relative_error

# The types in Gmsh, and the classes in VTK.
COMPLETE = {
    "triangle": (9, "QuadraticTriangle"),
    "quad": (10, "BiQuadraticQuad"),
    "tetra": (11, "QuadraticTetra"),
    "hexahedron": (12, "TriQuadraticHexahedron"),
    "wedge": (13, "BiQuadraticQuadraticWedge"),
    "pyramid": (14, "QuadraticPyramid"),
}


def discs(fraction, contrast):
    """The conductivity of a square array, by Perrins, McKenzie and McPhedran."""
    T = (1 + contrast) / (1 - contrast)
    higher = 0.305827 * fraction**4 * T / (T**2 - 1.402958 * fraction**8) + 0.013362 * fraction**8 / T
    return 1 - 2 * fraction / (T + fraction - higher)


def test_the_further_nodes_are_where_gmsh_and_vtk_put_them(tmp_path):
    cells = pytest.importorskip("vtkmodules.vtkCommonDataModel")

    def check(amid, nodes, corners):
        means = [nodes[list(listed)].mean(axis=0) for listed in amid]
        assert_allclose(nodes[corners:], means[: len(nodes) - corners], atol=1e-12)

    with gmsh_cell(tmp_path / "a.msh", 2, lambda occ: []) as gmsh:
        for name, (kind, vtk_name) in COMPLETE.items():
            shape, cell = SHAPES[name], getattr(cells, "vtk" + vtk_name)()
            nodes = gmsh.model.mesh.getElementProperties(kind)[4].reshape(-1, shape.dimension)
            check(node_orders.GMSH[shape], nodes, shape.corners)
            nodes = np.reshape(cell.GetParametricCoords(), (-1, 3))
            if name == "pyramid":  # VTK collapses the top of a cube, so the middles of its edges are not halfway
                nodes[9:] = (nodes[9:] * [1, 1, 0] + nodes[4]) / 2
            check(node_orders.VTK[shape], nodes, shape.corners)


@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.parametrize("contrast", [0, 10])
def test_the_estimate_covers_the_error_of_a_disc(tmp_path, contrast, refine):
    path = gmsh_ball(tmp_path / "a.msh", 2, 0.4, hole=not contrast, size=0.2, ElementOrder=2)
    result = driftcell.solve(case(path, TWO if contrast else None, refine))
    porosity = 1 if contrast else 1 - 0.16 * np.pi
    expected = discs(0.16 * np.pi, contrast) * np.eye(2)
    error = relative_error(result.effective_diffusion, expected / porosity)
    assert error < result.error_estimate < 0.16 / 4**refine and result.warnings == []
    if not contrast:
        assert relative_error(result.effective_conductivity, expected) < result.error_estimate


@pytest.mark.parametrize(
    ("suffix", "n", "options"),
    [
        *[(suffix, n, {}) for suffix in ("msh", "vtk", "inp", "mesh") for n in (2, 3)],
        ("msh", 2, {"RecombineAll": 1}),
        ("inp", 2, {"RecombineAll": 1, "SecondOrderIncomplete": 1}),
    ],
)
def test_a_hole_gets_its_volume_in_every_format(tmp_path, suffix, n, options):
    path = gmsh_ball(tmp_path / f"a.{suffix}", n, hole=True, size=0.2 if n == 2 else 0.15, ElementOrder=2, **options)
    coarse, fine = (1 - solve(path, None, refine).porosity for refine in (0, 1))
    ball = np.pi * 0.3**2 if n == 2 else 4 / 3 * np.pi * 0.3**3
    assert coarse < 0.97 * ball and (4 * fine - coarse) / 3 == pytest.approx(ball, rel=0.01)


@pytest.mark.parametrize(("suffix", "incomplete"), [("msh", 0), ("inp", 1)])
@pytest.mark.parametrize("recombine", [0, 1])
def test_a_fibre_of_wedges_or_hexahedra(tmp_path, suffix, incomplete, recombine):
    path, options = tmp_path / f"a.{suffix}", {"ElementOrder": 2, "SecondOrderIncomplete": incomplete}
    with gmsh_cell(tmp_path / "flat.msh", 2, lambda occ: [occ.addDisk(0.5, 0.5, 0, 0.3, 0.3)], **options) as gmsh:
        gmsh.option.setNumber("Mesh.RecombineAll", recombine)
        gmsh.model.occ.extrude(gmsh.model.getEntities(2), 0, 0, 1, [2], recombine=True)
        gmsh.model.occ.synchronize()
        for label, (_, tag) in enumerate(sorted(gmsh.model.getEntities(3), key=lambda e: -gmsh.model.occ.getMass(*e))):
            gmsh.model.addPhysicalGroup(3, [tag], label + 1)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    coarse, fine = (solve(path, refine=refine).effective_diffusion[2, 2] for refine in (0, 1))
    assert (4 * fine - coarse) / 3 == pytest.approx(1 + 9 * np.pi * 0.3**2, rel=1e-3)


def test_warped_faces_of_hexahedra_are_followed(tmp_path):
    nodes, boxes = grid(2, 2, 2)
    nodes[13, 0] += 0.2  # the middle: the mean height of a bilinear face rises by a quarter of that
    path = write(tmp_path / "a.vtu", nodes, boxes, label=lambda x, y, z: 1 + ((x > 0.5) | (y > 0.5) | (z > 0.5)))
    errors = [solve(path, {1: TWO[1], 2: "solid"}, refine).porosity - (0.125 + 0.2 / 16) for refine in (0, 1, 2)]
    assert abs(errors[0]) > 1e-3
    assert_allclose(errors, errors[0] / 4 ** np.arange(3))


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("n", [2, 3])
def test_curves_inside_one_material_are_left_alone(tmp_path, n, order):
    path = gmsh_ball(tmp_path / "a.msh", n, size=0.3, ElementOrder=order)
    result = driftcell.solve(case(path, {"1..2": TWO[2]}))
    assert_allclose(result.effective_diffusion, 10 * np.eye(n), atol=1e-9)
    assert result.warnings == []
    if order > 2:
        assert "Mesh.ElementOrder = 2" in refusal(path)


def with_a_node_moved(tmp_path, place, step):
    """Two layers of second order, in which the middle node that is nearest to `place` has been moved."""
    mesh = meshio.read(gmsh_layers(tmp_path / "a.msh", 2, ElementOrder=2), "gmsh")
    cells, nodes = mesh.get_cells_type("triangle6"), mesh.points[:, :2].copy()
    middles = np.unique(cells[:, 3:])
    nodes[middles[np.linalg.norm(nodes[middles] - place, axis=1).argmin()]] += step
    return write(tmp_path / "a.vtu", nodes, ("triangle6", cells), label=lambda x, _: 1 + (x > 0.5))


def test_unsound_curves_are_refused(tmp_path):
    assert_layers(solve(with_a_node_moved(tmp_path, [0.5, 0.375], [0, 0.05]), refine=2))  # along its edge
    assert_layers(solve(with_a_node_moved(tmp_path, [0, 0.3125], [0, 0.02]), refine=2))  # and so in one face
    assert "folds" in refusal(with_a_node_moved(tmp_path, [0.5, 0.375], [0.2, 0]))
    path = with_a_node_moved(tmp_path, [0, 0.3125], [0.02, 0])
    assert "in different places" in refusal(path)
    assert "not a box" in refusal(path, mesh={"ends": "fixed"})


def test_a_curve_may_cross_the_faces_of_an_oblique_cell(tmp_path):
    def corners(occ):
        quarters = [(2, occ.addDisk(x, y, 0, 0.3, 0.3)) for x in (0, 1) for y in (0, 1)]
        return [tag for _, tag in occ.intersect(quarters, [(2, occ.addRectangle(0, 0, 0, 1, 1))])[0]]

    with gmsh_cell(tmp_path / "a.msh", 2, corners, size=0.2, ElementOrder=2) as gmsh:
        gmsh.model.addPhysicalGroup(2, [max(gmsh.model.getEntities(2), key=lambda e: gmsh.model.occ.getMass(*e))[1]])
    mesh, shear = meshio.read(tmp_path / "a.msh", "gmsh"), np.array([[1, 0], [0.4, 1]])
    path = write(tmp_path / "a.xdmf", mesh.points[:, :2] @ shear, ("triangle6", mesh.get_cells_type("triangle6")))
    result = solve(path, None, 3, diffusion=(shear.T @ shear).tolist(), cell=shear.tolist())
    assert relative_error(result.effective_conductivity, discs(0.09 * np.pi, 0) * shear.T @ shear) < 1e-3
    beside = 0.3 * np.array([np.cos(0.3), np.sin(0.3)]) * [[0.995], [1.005]]
    assert_allclose(result.density(beside @ shear), [0, 1 / result.porosity])
