"""Refinement, partition, identity and point search, each on its own."""

import math

import meshio
import numpy as np
import pytest

import driftcell
from driftcell.parallel.runtime import start
from driftcell.simplicial.search import SimplexSearch
from readers.making import CRACK, SEAM, case, cracked, gmsh_ball, grid, left_and_right, triangles, write


def opened(keys):
    comm = start(None)
    from driftcell.mesh.sources import open_geometry

    return open_geometry(driftcell.Case(keys).spec.mesh, comm), comm


def test_refined_levels_are_nested_and_keep_their_shapes(tmp_path):
    geometry, comm = opened(case(gmsh_ball(tmp_path / "a.msh", 3, size=0.5)))
    (tmp_path / "a.msh").unlink()  # the levels need no file
    assert geometry.coarser() is None
    worst, before = [], None
    for _ in range(3):
        mesh = geometry.build(comm)
        assert np.array_equal(np.sort(mesh.vertex_ids()), np.arange(geometry.vertex_count))
        laid_out = mesh.unwrapped()
        assert np.array_equal(laid_out.point_ids, np.arange(laid_out.point_count))
        assert np.array_equal(np.sort(laid_out.cell_ids), np.arange(laid_out.cell_count))
        corners = laid_out.points[laid_out.cells]
        volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(3)
        assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)
        longest = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=-1).max(axis=(1, 2))
        worst.append((longest**3 / volumes).max())
        if before:
            parents = SimplexSearch(before.points, before.cells).find(corners.mean(axis=1))[0]
            assert np.array_equal(before.materials[parents], laid_out.materials)
            outer = before.points[before.cells[parents]]
            steps = np.linalg.solve(*(np.swapaxes(ends - outer[:, :1], 1, 2) for ends in (outer[:, 1:], corners)))
            assert steps.min() > -1e-9 and steps.sum(axis=1).max() < 1 + 1e-9
        geometry, before = geometry.finer(), laid_out
    assert worst[2] == pytest.approx(worst[1]) and worst[1] < 2 * worst[0]


def test_identity_follows_the_content(tmp_path):
    nodes, quads = grid(4, 4)

    def identity(name, nodes=nodes, label=left_and_right, refine=0):
        return opened(case(write(tmp_path / name, nodes, quads, label=label), refine=refine))[0].identity()

    moved = nodes.copy()
    moved[6] += 1e-3
    others = [
        identity("a.vtu", moved),
        identity("a.vtu", nodes + 1, lambda x, y: left_and_right(x - 1)),
        identity("a.vtu", label=lambda x, y: left_and_right(y)),
        identity("a.vtu", refine=1),
    ]
    assert identity("a.vtu") == identity("b.vtk")
    assert identity("a.vtu") not in others


def test_a_crack_or_a_curve_makes_another_mesh_and_a_seam_does_not(tmp_path):
    def identity(path, materials=None, **mesh):
        return opened(case(path, materials, mesh=mesh))[0].identity()

    whole, apart = write(tmp_path / "a.vtu", *grid(4, 4)), write(tmp_path / "b.vtu", *cracked(*grid(4, 4), 0.5))
    assert identity(whole) == identity(whole, **CRACK) == identity(apart, **SEAM) != identity(apart, **CRACK)
    mesh = meshio.read(gmsh_ball(tmp_path / "a.msh", 2, hole=True, ElementOrder=2), "gmsh")
    straight = write(tmp_path / "c.vtu", mesh.points, mesh.get_cells_type("triangle6")[:, :3])
    assert identity(tmp_path / "a.msh") != identity(straight)


def test_bisection_is_even_and_cuts_every_axis():
    start(None)
    from driftcell.mesh.unstructured.distribute import bisect

    centres = np.random.default_rng(0).random((4000, 3))
    for count in (3, 8):
        parts = bisect(centres, np.arange(len(centres)), count)
        assert np.array_equal(np.sort(np.concatenate(parts)), np.arange(len(centres)))
        assert np.ptp([len(part) for part in parts]) <= 1
    assert all(np.ptp(centres[part], axis=0).max() < 0.6 for part in parts)


def test_search_in_a_graded_mesh_with_holes():
    random = np.random.default_rng(0)
    xs, ys = np.append(0, np.geomspace(1e-5, 1, 25)), np.sort([0, 1, *random.random(30)])
    nodes, quads = grid(xs, ys)
    present = random.random(len(quads)) < 0.7
    cells = triangles(quads[present])
    points = np.column_stack([10 ** random.uniform(-6, 0, 5000), random.random(5000)])
    found, hats = SimplexSearch(nodes, cells).find(points)
    boxes = (np.searchsorted(xs, points[:, 0]) - 1) * (len(ys) - 1) + np.searchsorted(ys, points[:, 1]) - 1
    inside = present[boxes]
    assert np.array_equal(found >= 0, inside) and hats.min() > -1e-9
    np.testing.assert_allclose(np.einsum("ma,mai->mi", hats, nodes[cells[found]])[inside], points[inside], atol=1e-12)
    assert (SimplexSearch(nodes, cells).find(nodes[np.unique(cells)])[0] >= 0).all()
