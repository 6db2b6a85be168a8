"""Unusual meshes give the right answer, and unsound ones a message."""

import numpy as np
import pytest

from readers.making import (
    CRACK,
    SEAM,
    TWO,
    assert_layers,
    gmsh_ball,
    gmsh_layers,
    grid,
    left_and_right,
    refusal,
    solve,
    triangles,
    write,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.vtu"


@pytest.mark.parametrize("refine", [0, 1, 2])
@pytest.mark.parametrize("cells", [(2,), (2, 1), (2, 2), (2, 1, 1), (4, 2, 1)])
def test_one_or_two_cells_thick(path, cells, refine):
    result = solve(write(path, *grid(*cells), label=left_and_right), refine=refine)
    assert_layers(result)
    assert result.vertices == np.prod(cells) * 2 ** (refine * len(cells))


@pytest.mark.parametrize("cells", [(1, 1), (1, 1, 1)])
def test_a_single_cell(path, cells):
    result = solve(write(path, *grid(*cells)), None, diffusion=3)
    np.testing.assert_allclose(result.effective_diffusion, 3 * np.eye(len(cells)), atol=1e-12)


@pytest.mark.parametrize(
    ("origin", "sides"), [((-7, 1e4, 3), (2, 3, 5)), ((0, 0, 0), (1e-9, 2e-9, 1e-9)), ((5e6, 0, -1), (1e4, 1, 1e2))]
)
def test_any_box_numbering_and_orientation(path, origin, sides):
    random = np.random.default_rng(1)
    nodes, boxes = grid([0, 0.1, 0.5, 0.8, 1], 3, 3)
    inner = (nodes % 0.5 > 0).all(axis=1)
    nodes[inner] += random.uniform(-0.03, 0.03, (inner.sum(), 3))
    nodes += random.uniform(-1e-12, 1e-12, nodes.shape)
    boxes[::2] = boxes[::2][:, [4, 5, 6, 7, 0, 1, 2, 3]]
    nodes = np.concatenate([nodes, [[9, 9, 9]]])  # which no cell uses
    order = random.permutation(len(nodes))
    write(
        path,
        origin + nodes[order] * sides,
        np.argsort(order)[boxes],
        label=lambda x, *_: left_and_right((x - origin[0]) / sides[0]),
    )
    result = solve(path)
    assert_layers(result)
    np.testing.assert_allclose(result.cell, sides)


def test_partners_need_only_agree_to_a_files_digits(path):
    nodes, quads = grid(6, 6)
    nodes += np.random.default_rng(2).uniform(-1e-6, 1e-6, nodes.shape)
    result = solve(write(path, nodes, quads, label=left_and_right))
    np.testing.assert_allclose(result.effective_diffusion, np.diag([20 / 11, 5.5]), atol=2e-5)
    assert result.vertices == 36


def test_a_strongly_graded_mesh_keeps_its_nodes_apart(path):
    steps = [0, 1e-7, 1e-5, 1e-3, 0.1, 0.5, 1 - 1e-6, 1]
    result = solve(write(path, *grid(steps, 3), label=left_and_right))
    assert_layers(result)
    assert result.vertices == 21


def test_a_plane_mesh_with_a_constant_coordinate(path):
    nodes, quads = grid(2, 2)
    assert_layers(solve(write(path, np.insert(nodes, 2, 4.5, axis=1), quads, label=left_and_right)))
    result = solve(write(path, np.insert(nodes, 1, 4.5, axis=1), quads, label=left_and_right))
    assert_layers(result)
    assert "along x and z" in result.notes[0]["text"] and result.warnings == []
    write(path, np.insert(nodes, 0, 4.5, axis=1), quads)
    assert "could mean either axis" in refusal(path, None, diffusion="2 + sin(2*pi*y)")
    assert solve(path, None, diffusion="2 + sin(2*pi*x)*sin(2*pi*y)").dimension == 2
    assert "only surface cells" in refusal(write(path, np.insert(nodes, 2, nodes[:, 0] ** 2, axis=1), quads), None)


def test_triangles_beside_a_quadrilateral_that_is_not_convex(path):
    nodes, quads = grid(4, 2)
    for moved in ([0.05, 0.1], [0.45, 0.1], [0.05, 0.9]):
        nodes[4] = moved
        assert_layers(solve(write(path, nodes, quads[:5], triangles(quads[5:]), label=left_and_right)))


def test_wedges_pyramids_and_collapsed_hexahedra(path):
    nodes, boxes = grid(4, 2, 2)
    wedges = np.concatenate([boxes[:4, [0, 1, 2, 4, 5, 6]], boxes[:4, [0, 2, 3, 4, 6, 7]]])
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    pyramids = np.column_stack([boxes[-1][faces], [len(nodes)] * 6])
    nodes = np.concatenate([nodes, nodes[boxes[-1:]].mean(axis=1)])
    for first in (("wedge", wedges), wedges[:, [0, 1, 2, 2, 3, 4, 5, 5]]):
        write(path, nodes, first, boxes[4:-1], ("pyramid", pyramids), label=left_and_right)
        assert_layers(solve(path, refine=1))


def test_strongly_distorted_hexahedra(path):
    nodes, boxes = grid(8, 4, 4)
    inner = (nodes % [0.5, 1, 1] > 0).all(axis=1)
    nodes[inner] += np.random.default_rng(0).uniform(-0.36, 0.36, (inner.sum(), 3)) / [8, 4, 4]
    result = solve(write(path, nodes, boxes, label=left_and_right))
    assert_layers(result)
    assert result.vertices > 8 * 4 * 4  # some needed a point inside


def test_repeated_cells_count_once_unless_their_materials_differ(path):
    nodes, quads = grid(4, 4)
    result = solve(write(path, nodes, quads, quads[5:7, ::-1], label=left_and_right))
    assert_layers(result)
    assert result.warnings == []
    write(path, nodes, np.concatenate([quads, quads[:1]]), label=lambda x, _: np.append(left_and_right(x[:-1]), 2))
    assert "given to the same cells" in refusal(path)
    assert "twice" in refusal(path, {1: TWO[1], "others": TWO[2]})
    assert solve(path, {"1..2": TWO[1]}).vertices == 16


def joined(*parts):
    starts = np.cumsum([0] + [len(nodes) for nodes, _ in parts])
    cells = [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    return np.concatenate([nodes for nodes, _ in parts]), np.concatenate(cells)


@pytest.mark.parametrize("depth", [(), (1,)])
@pytest.mark.parametrize("middle", [4, 3])
def test_hanging_nodes_and_parts_meshed_apart(path, middle, depth):
    parts = grid([0, 0.25], 2, *depth), grid([0.25, 0.75], middle, *depth), grid([0.75, 1], 2, *depth)
    message = refusal(write(path, *joined(*parts)), None)
    assert "near (0.25, " in message and "hanging node" in message


def test_a_narrow_gap_must_be_meant(path):
    write(path, *joined(grid([0, 0.5], 2), grid([0.505, 1], 2)), label=left_and_right)
    for keys in ({}, SEAM):
        message = refusal(path, None, mesh=keys)
        assert "gap much narrower" in message and "mesh.doubled_nodes: crack" in message
    np.testing.assert_allclose(solve(path, None, mesh=CRACK).effective_conductivity, np.diag([0, 0.995]), atol=1e-9)
    assert solve(path, {1: TWO[1], 2: "solid"}).porosity == pytest.approx(0.5)  # beside solid it cannot matter


def test_overlapping_cells(path):
    assert "overlap" in refusal(write(path, *joined(grid(3, 3), grid([0.4, 0.6], [0.4, 0.6]))), None)
    assert "overlap" in refusal(write(path, *joined(grid(3, 3), grid(2, 2))), None)
    nodes, quads = grid(3, 3)
    nodes[5] = 0.8, 0.45
    assert "overlap" in refusal(write(path, nodes, triangles(quads)), None)


def test_flat_and_twisted_cells_are_named(path):
    nodes, quads = grid(4, 4)
    cells = np.concatenate([triangles(quads), [[6, 12, 18]]])
    assert "the cell at (0.5, 0.5), number 33 of its 2D cells, is flat" in refusal(write(path, nodes, cells), None)
    quads[5] = quads[5, [0, 1, 3, 2]]
    assert "number 6 of its 2D cells, is twisted" in refusal(write(path, nodes, quads), None)
    nodes[3] = np.nan
    assert "not a finite number" in refusal(write(path, nodes, quads), None)


def test_one_node_without_a_partner_is_enough_to_refuse(path):
    nodes, quads = grid(4, 4)
    nodes[9, 0] += 0.002
    message = refusal(write(path, nodes, quads), None)
    assert "y = 0 and y = 1" in message and "x = 0" not in message
    assert "(0.25, 0)" in message or "(0.252, 1)" in message
    assert "Periodic Curve" in message and "Translate {0, 1, 0}" in message


def test_gmsh_without_periodic_constraints_is_refused(tmp_path):
    message = refusal(gmsh_ball(tmp_path / "a.msh", 3, periodic=False, size=0.2))
    assert "do not match" in message and "Periodic Surface" in message


def test_matching_nodes_with_other_diagonals_are_refused(path):
    nodes, (box,) = grid(1, 1, 1)
    five = box[[[0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7], [1, 3, 4, 6]]]
    assert "joined into other cells" in refusal(write(path, nodes, ("tetra", five)), None)


def test_shapes_that_are_no_periodic_box(path):
    nodes, quads = grid(4, 4)
    assert "not a box" in refusal(write(path, nodes @ [[1, 0], [0.3, 1]], quads), None)
    assert "not a box" in refusal(write(path, nodes @ [[1, 1], [-1, 1]], quads), None)
    assert "do not match" in refusal(write(path, nodes, quads[1:]), None)


def test_the_case_must_agree_with_the_file(tmp_path):
    path = gmsh_layers(tmp_path / "a.msh", 2)
    assert_layers(solve(path, dimension=2, cell=[1, 1]))
    assert "dimension: is 3, but a.msh is 2D" in refusal(path, dimension=3)
    assert "cell: is 1 x 2" in refusal(path, cell=[1, 2])
    for refine in (-1, 0.5, "many"):
        assert "mesh.refine" in refusal(path, TWO, refine)
    for refine in (16, 40, 10**9):
        assert "too large" in refusal(path, TWO, refine)
