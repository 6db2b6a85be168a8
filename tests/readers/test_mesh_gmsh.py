"""The variants of Gmsh's format are read, or refused for what they are."""

import struct

import meshio
import numpy as np
import pytest

from driftcell.readers.meshes.formats import read_contents
from readers.making import (
    TWO,
    assert_layers,
    gmsh_cell,
    gmsh_layers,
    grid,
    left_and_right,
    refusal,
    solve,
    triangles,
    write,
)


def named(add, left, right):
    add([left], 1, "matrix")
    add([right], 2, "fibre")


def assert_left_is_first(path):
    result = solve(path)
    assert_layers(result)
    assert result.corrector_gradient([0.2, 0.2])[0, 0, 0] == pytest.approx(9 / 11)
    assert result.warnings == []


@pytest.mark.parametrize("binary", [0, 1])
def test_groups_that_save_all_has_dropped(tmp_path, binary):
    def named_edge(add, left, right):
        add([left], 3)
        add([right], 2)
        add([1], 5, "inlet", dimension=1)

    for groups in (named, named_edge):
        path = gmsh_layers(tmp_path / "a.msh", 2, groups, MshFileVersion=2.2, SaveAll=1, Binary=binary)
        assert "Mesh.SaveAll" in refusal(path, {2: TWO[1], 3: TWO[2]})  # which are the numbers of the surfaces too
    np.testing.assert_allclose(solve(path, None).effective_diffusion, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("options", [{"SaveParametric": 1}, {"MshFileVersion": 2.2, "FirstNodeTag": 70}])
def test_parametric_nodes_and_other_node_numbers(tmp_path, options, binary):
    assert_left_is_first(gmsh_layers(tmp_path / "a.msh", 2, Binary=binary, **options))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("line_end", [b"", b"\n", b"\r\n"])
def test_binary_data_from_other_programs(tmp_path, order, line_end):
    nodes, quads = grid(4, 2)
    rng = np.random.default_rng(0)
    numbers = rng.choice(np.arange(1, 999), len(nodes), replace=False)
    elements = b""
    for kind, cells in ((3, quads[:3]), (2, triangles(quads[3:]))):
        labels = left_and_right(*nodes[cells].mean(axis=1).T)
        rows = np.column_stack([np.arange(len(cells)) + 100 * kind, labels, numbers[cells]])
        elements += np.r_[kind, len(cells), 1, rows.ravel()].astype(order + "i4").tobytes()
    sections = {
        b"MeshFormat": b"2.2 1 8\n" + struct.pack(order + "i", 1),
        b"Nodes": b"15\n" + b"".join(struct.pack(order + "i3d", k, *x, 0) for k, x in zip(numbers, nodes, strict=True)),
        b"Elements": b"13\n" + elements,
    }
    path = tmp_path / "a.msh"
    path.write_bytes(b"".join(b"$%s\n%s%s$End%s\n" % (name, body, line_end, name) for name, body in sections.items()))
    assert_left_is_first(path)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_line_ends_comments_and_a_repeated_mesh(tmp_path, version):
    path = gmsh_layers(tmp_path / "a.msh", 2, named, MshFileVersion=version)
    text = b"$Comments\n$Nodes\nfollow\n$EndComments\n\n" + 2 * path.read_bytes()
    path.write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b" \r\n").rstrip())
    assert_left_is_first(path)
    assert_layers(solve(path, {"matrix": TWO[1], "fibre": TWO[2]}))


def test_elements_in_two_sections_and_miscounted(tmp_path):
    path = gmsh_layers(tmp_path / "a.msh", 2, MshFileVersion=2.2)
    before, _, rest = path.read_text().partition("$Elements\n")
    lines = rest.partition("$EndElements")[0].splitlines(keepends=True)[1:]

    def section(count, lines):
        return f"$Elements\n{count}\n{''.join(lines)}$EndElements\n"

    path.write_text(before + section(9, lines[:9]) + section(len(lines) - 9, lines[9:]))
    assert_left_is_first(path)
    path.write_text(before + section(len(lines) - 1, lines))
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_the_same_cells_as_meshio_finds(tmp_path, version, binary):
    path = gmsh_layers(tmp_path / "a.msh", 3, MshFileVersion=version, Binary=binary, ElementOrder=2)
    contents, mesh = read_contents(path), meshio.read(path, "gmsh")
    np.testing.assert_array_equal(contents.nodes, mesh.points)
    np.testing.assert_array_equal(contents.cells[0].corners, mesh.get_cells_type("tetra10")[:, :4])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"MshFileVersion": 1}, "format 1.0"),
        ({"MshFileVersion": 3}, "format 3.0"),
        ({"MshFileVersion": 4.0}, "format 4.0"),
        ({"MshFileVersion": 2.2, "SaveParametric": 1}, "parametric"),
        ({"ElementOrder": 3, "SecondOrderIncomplete": 1}, "type 20"),
    ],
)
def test_sound_files_are_not_called_damaged(tmp_path, options, cause):
    message = refusal(gmsh_layers(tmp_path / "a.msh", 2, **options)).replace(str(tmp_path), "")
    assert cause in message and "damaged" not in message


def test_partitions(tmp_path):
    with gmsh_cell(tmp_path / "whole.msh", 2, lambda occ: []) as gmsh:
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.partition(2)
        gmsh.write(str(tmp_path / "a.msh"))
        gmsh.write(str(tmp_path / "b.msh2"))
        gmsh.model.mesh.unpartition()
    assert "Save it whole" in refusal(tmp_path / "a.msh", None)
    result = solve((tmp_path / "b.msh2").rename(tmp_path / "b.msh"), None)
    np.testing.assert_allclose(result.effective_diffusion, np.eye(2), atol=1e-12)


def test_what_meshio_converts_to_msh_is_recognised(tmp_path):
    message = refusal(write(tmp_path / "a.msh", *grid(2, 2, 2), label=left_and_right))
    assert "ANSYS" in message and ".vtu" in message


def test_numbers_of_surfaces_do_not_pass_for_groups_that_had_no_names(tmp_path):
    def unnamed(add, left, right):
        add([left], 3)
        add([right], 2)

    materials = {3: TWO[1], 2: TWO[2]}  # which are the numbers of the surfaces too, the other way round
    assert_layers(solve(gmsh_layers(tmp_path / "a.msh", 2, unnamed, MshFileVersion=2.2), materials))
    path = gmsh_layers(tmp_path / "a.msh", 2, unnamed, MshFileVersion=2.2, SaveAll=1)
    meshio.write(tmp_path / "a.vtu", meshio.read(path, "gmsh"))
    for file in (path, tmp_path / "a.vtu"):
        assert "Mesh.SaveAll" in refusal(file, materials)
        assert solve(file, None).dimension == 2
