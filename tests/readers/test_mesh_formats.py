"""Every format gives the means of two layers, which P1 elements reproduce exactly."""

import meshio
import numpy as np
import pytest

from readers.making import SEAM, TWO, assert_layers, gmsh_layers, grid, left_and_right, refusal, solve, triangles, write

NAMED = {"soft rock": TWO[1], "ore": TWO[2]}


def named(add, left, right):
    add([left], 7, "soft rock")
    add([right], 3, "ore")


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_formats_with_names_or_numbers(tmp_path, version, binary, n):
    path = gmsh_layers(tmp_path / "a.msh", n, named, MshFileVersion=version, Binary=binary)
    result = solve(path, {"ore": TWO[2], 7: TWO[1]})
    assert_layers(result)
    assert result.warnings == []
    # The slope of the corrector tells the layers apart.
    assert result.corrector_gradient([0.2] * n)[0, 0, 0] == pytest.approx(9 / 11)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(("suffix", "binary"), [("vtk", 0), ("vtk", 1), ("mesh", 0), ("inp", 0)])
def test_other_formats_from_gmsh(tmp_path, suffix, binary, n):
    assert_layers(solve(gmsh_layers(tmp_path / f"a.{suffix}", n, Binary=binary, SaveElementTagType=2)))


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "vtk", "mesh", "meshb"])
def test_other_formats_from_meshio(tmp_path, suffix):
    assert_layers(solve(write(tmp_path / f"a.{suffix}", *grid(2, 2, 2), label=left_and_right)))


@pytest.mark.parametrize(
    ("suffix", "n", "order"), [("msh", 2, 2), ("msh", 3, 2), ("msh", 2, 3), ("inp", 2, 2), ("mesh", 3, 2)]
)
def test_higher_order_cells_with_flat_interfaces(tmp_path, suffix, n, order):
    result = solve(gmsh_layers(tmp_path / f"a.{suffix}", n, ElementOrder=order, SaveElementTagType=2))
    assert_layers(result)
    assert result.warnings == []


@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
def test_binary_files_from_vtk_itself(tmp_path, suffix):
    legacy, xml = (pytest.importorskip(f"vtkmodules.vtkIO{name}") for name in ("Legacy", "XML"))
    reader = legacy.vtkUnstructuredGridReader()
    reader.SetFileName(str(gmsh_layers(tmp_path / "text.vtk", 2)))
    writer = legacy.vtkUnstructuredGridWriter() if suffix == "vtk" else xml.vtkXMLUnstructuredGridWriter()
    (writer.SetFileTypeToBinary if suffix == "vtk" else writer.EncodeAppendedDataOff)()
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(tmp_path / f"a.{suffix}"))
    writer.Write()
    assert_layers(solve(tmp_path / f"a.{suffix}"))


def test_unstructured_quadrilaterals(tmp_path):
    assert_layers(solve(gmsh_layers(tmp_path / "a.msh", 2, RecombineAll=1)))


def test_unstructured_hexahedra(tmp_path):
    mesh = meshio.read(gmsh_layers(tmp_path / "a.msh", 3), "gmsh")
    # Each tetrahedron gives four, whose corners are the centres of its vertices, edges, faces and itself.
    parts = [[0], [0, 1], [0, 1, 2], [0, 2], [0, 3], [0, 1, 3], [0, 1, 2, 3], [0, 2, 3]]
    corners = np.concatenate([np.roll(mesh.points[mesh.get_cells_type("tetra")], k, axis=1) for k in range(4)])
    nodes = np.stack([corners[:, part].mean(axis=1) for part in parts], axis=1).reshape(-1, 3)
    path = write(tmp_path / "a.vtu", nodes, np.arange(len(nodes)).reshape(-1, 8), label=left_and_right)
    assert_layers(solve(path, mesh=SEAM))


def test_without_physical_groups_the_labels_are_the_surfaces(tmp_path):
    path = gmsh_layers(tmp_path / "a.msh", 2, lambda *_: None)
    assert_layers(result := solve(path, {2: TWO[1], 3: TWO[2]}))
    assert result.warnings == []
    np.testing.assert_allclose(solve(path, None).effective_diffusion, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("options", [{"MshFileVersion": 2.2}, {"SaveAll": 1}, {"SaveAll": 1, "Binary": 1}])
def test_boundary_elements_and_overlapping_groups(tmp_path, options):
    def groups(add, left, right):
        add([left, right], 9, "all")
        add([left], 1)
        add([right], 2, "ore")
        add([1, 2], 2, "edge", dimension=1)

    path = gmsh_layers(tmp_path / "a.msh", 2, groups, **options)
    assert_layers(solve(path))
    assert "'all' and 'ore' are given to the same cells" in refusal(path, {"all": TWO[1], "ore": TWO[2]})
    assert "'edge' has no 2D cells" in refusal(path, {**TWO, "edge": TWO[1]})


def test_labels_and_materials_must_correspond(tmp_path):
    path = gmsh_layers(tmp_path / "a.msh", 2, named)
    assert "no material for the label 3 'ore'" in refusal(path, {7: TWO[1]})
    message = refusal(path, {**NAMED, "oar": "solid"})
    assert "'oar' has no 2D cells" in message and "3 'ore', 7 'soft rock'" in message
    assert "all its cells are solid" in refusal(path, {7: "solid", 3: "solid"})
    assert "no labels" in refusal(write(tmp_path / "b.vtu", *grid(2, 2)))


def test_the_array_of_labels_is_found_or_asked_for(tmp_path):
    nodes, quads = grid(2, 2)
    path = tmp_path / "a.vtu"

    def with_arrays(**arrays):
        data = {name: [np.array(values)] for name, values in arrays.items()}
        meshio.write(path, meshio.Mesh(np.pad(nodes, ((0, 0), (0, 1))), [("quad", quads)], cell_data=data))
        return path

    assert_layers(solve(with_arrays(number=[1, 2, 3, 4], quality=[0.5] * 4, phase=[1.0, 1.0, 2.0, 2.0])))
    assert "cannot tell" in refusal(with_arrays(rank=[1, 2, 1, 2], phase=[1, 1, 2, 2]))
    assert_layers(solve(with_arrays(rank=[1, 2, 1, 2], MaterialID=[1, 1, 2, 2])))


ABAQUS = """*Heading
*Part, name=Cell
*Node
10, 0, 0
20, 0.5, 0
** a comment among the nodes
30, 1, 0
*INCLUDE, INPUT=top.inp
*Element, type=T2D2
9, 10, 20
*Element, type=DC2D3
1, 10, 20, 50
2, 10, 50, 40
*Element, type=DC2D4, elset=Right
5, 20, 30,
60, 50
*Elset, elset=first, generate
1, 2, 1
*Elset, elset=Left
first,
*Solid Section, elset=RIGHT, material=Ore
*End Part
*Instance, name=Cell-1, part=Cell
3, 0, 0
*End Instance
"""


def test_abaqus_sets_sections_and_includes(tmp_path):
    (tmp_path / "top.inp").write_text("*NODE\n40, 0, 1\n50, 0.5, 1\n60, 1, 1\n")
    path = tmp_path / "a.inp"
    path.write_text(ABAQUS)
    materials = {"left": {"diffusion": "where(x > 3, 1, 99)"}, "Ore": TWO[2]}
    assert_layers(solve(path, materials, refine=1))
    path.write_text(ABAQUS + "*Instance, name=Cell-2, part=Cell\n")
    assert "several instances" in refusal(path, materials)
    path.write_text(ABAQUS.replace("top.inp", "a.inp"))
    assert "loop" in refusal(path, materials)


def test_a_material_without_cells_must_not_have_become_another(tmp_path):
    nodes, quads = grid(4, 4)
    path = write(tmp_path / "a.vtu", nodes, quads, label=left_and_right)
    assert_layers(solve(path, {**TWO, 7: TWO[2], "others": "solid"}))
    assert "may have gone to 'others'" in refusal(path, {1: TWO[1], 7: TWO[2], "others": "solid"})
    write(path, nodes, np.delete(quads, 5, axis=0), label=lambda x, _: 1 + 0 * x)
    assert "the mesh has holes" in refusal(path)
    result = solve(path, {1: TWO[1], 2: "solid"})
    assert result.porosity == pytest.approx(15 / 16) and "holes" in [note["code"] for note in result.notes]


@pytest.mark.parametrize("suffix", ["msh", "binary.msh", "vtk", "mesh", "inp", "vtu", "xdmf", "meshb"])
def test_a_file_cut_short_is_refused_quietly(tmp_path, capfd, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix in ("vtu", "xdmf", "meshb"):
        write(path, *grid(4, 4), label=left_and_right)
    else:
        gmsh_layers(path, 2, Binary=int("binary" in suffix))
    whole = path.read_bytes()
    capfd.readouterr()
    for fraction in (0, 0.01, 0.2, 0.4, 0.6, 0.8):
        path.write_bytes(whole[: int(fraction * len(whole))])
        assert path.name in refusal(path)
    assert capfd.readouterr() == ("", "")


def test_files_that_are_no_mesh(tmp_path):
    (tmp_path / "cell.msh").write_text("Point(1) = {0, 0, 0};\n")
    assert "not a Gmsh mesh" in refusal(tmp_path / "cell.msh")
    assert "no such file. Did you mean 'cell.msh'?" in refusal(tmp_path / "cel.msh")
    assert "not a file" in refusal(tmp_path)
    (tmp_path / "cell.geo").write_text("")
    (tmp_path / "cell.xdmf").write_text("")
    assert "it is empty" in refusal(tmp_path / "cell.xdmf")
    assert "must end in" in refusal(tmp_path / "cell.geo")


def test_cells_that_meshio_would_drop_are_noticed(tmp_path):
    nodes, quads = grid(3, 3)
    path = tmp_path / "a.vtu"
    meshio.write(path, meshio.Mesh(np.pad(nodes, ((0, 0), (0, 1))), [("triangle", triangles(quads))]), binary=False)
    text = path.read_text()
    before, types = text.split('Name="types"')
    path.write_text(before + 'Name="types"' + types.replace("5\n5\n5\n5\n5\n", "5\n5\n5\n5\n6\n", 1))
    assert "VTK type 6" in refusal(path, None)
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    path.write_text(text.replace(piece, 2 * piece))
    assert "several pieces" in refusal(path, None)
