"""XDMF files of several grids, laid out as DOLFINx, DOLFIN and meshio write them."""

import h5py
import meshio
import numpy as np
import pytest

from readers.making import assert_layers, grid, left_and_right, refusal, solve, triangles, write

NODES, QUADS = grid(4, 3)
CELLS = triangles(QUADS)
LABELS = left_and_right(*NODES[CELLS].mean(axis=1).T)
DOLFINX = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)" />'
DOLFIN = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'


class File:
    def __init__(self, folder):
        self.path, self.grids = folder / "a.xdmf", ""

    def item(self, array):
        with h5py.File(self.path.with_suffix(".h5"), "a") as file:
            name = file.create_dataset(f"data{len(file)}", data=array).name
        return f'<DataItem Dimensions="{" ".join(map(str, np.shape(array)))}" Format="HDF">a.h5:{name}</DataItem>'

    def attribute(self, name, values, centre="Cell"):
        return f'<Attribute Name="{name}" Center="{centre}">{self.item(np.reshape(values, (-1, 1)))}</Attribute>'

    def add(self, name, cells, geometry, values=None, kind="Triangle"):
        topology = f'<Topology TopologyType="{kind}">{self.item(cells)}</Topology>'
        data = "" if values is None else self.attribute(name, values)
        self.grids += f'<Grid Name="{name}" GridType="Uniform">{geometry}{topology}{data}</Grid>'
        return self

    def mesh(self, cells=CELLS, nodes=NODES, **keys):
        return self.add("mesh", cells, f'<Geometry GeometryType="XY">{self.item(nodes)}</Geometry>', **keys)

    def write(self):
        self.path.write_text(
            '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>'
            '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
            f'<Domain>{self.grids}<Information Name="units" Value="m" /></Domain></Xdmf>'
        )
        return self.path


def assert_left_is_first(path):
    result = solve(path)
    assert_layers(result)
    assert result.corrector_gradient([0.2, 0.2])[0, 0, 0] == pytest.approx(9 / 11)


@pytest.mark.parametrize("geometry", [DOLFINX, DOLFIN])
@pytest.mark.parametrize(("kind", "cells"), [("Triangle", CELLS), ("quadrilateral", QUADS)])
def test_tags_in_any_order_beside_tags_on_facets(tmp_path, geometry, kind, cells):
    rng = np.random.default_rng(0)
    tagged = rng.permuted(rng.permutation(cells), axis=1)
    file = File(tmp_path).mesh(cells, kind=kind)
    file.add("material", cells[:, :2], geometry, rng.integers(1, 3, len(cells)), "PolyLine")
    file.add("corners", [[0], [3]], geometry, [1, 2], "PolyVertex")
    file.add("Cell tags", tagged, geometry, left_and_right(*NODES[tagged].mean(axis=1).T), kind)
    assert_left_is_first(file.write())


def test_tags_on_some_of_the_cells(tmp_path):
    file = File(tmp_path).mesh().add("tags", CELLS[2:], DOLFINX, LABELS[2:])
    assert "2 cells have no material" in refusal(file.write())
    np.testing.assert_allclose(solve(file.path, None).effective_diffusion, np.eye(2), atol=1e-12)
    assert_left_is_first(file.add("tags", CELLS[:2], DOLFINX, LABELS[:2]).write())
    assert "same cells" in refusal(file.add("tags", CELLS[:1], DOLFINX, 3 - LABELS[:1]).write())


def test_two_sets_of_tags_are_ambiguous(tmp_path):
    file = File(tmp_path).mesh().add("phase", CELLS, DOLFINX, LABELS).add("rank", CELLS, DOLFINX, 3 - LABELS)
    assert "cannot tell" in refusal(file.write())


def test_functions_in_a_time_series(tmp_path):
    file = File(tmp_path).mesh()
    mesh = "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"
    data = file.attribute("phase", 1.0 * LABELS) + file.attribute("u", NODES[:, 0], "Node")
    steps = "".join(f'<Grid><xi:include xpointer="{mesh}" /><Time Value="{time}" />{data}</Grid>' for time in (0, 1))
    file.grids += f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
    assert_left_is_first(file.write())


def test_a_time_series_from_meshio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where meshio puts the arrays
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(NODES, [("triangle", CELLS)])
        writer.write_data(0, cell_data={"phase": [LABELS]})
    assert_left_is_first(tmp_path / "a.xdmf")


@pytest.mark.parametrize("storage", ["XML", "Binary", "HDF"])
def test_mixed_cells_from_meshio(tmp_path, storage):
    blocks = [("vertex", [[0], [1]]), ("quad", QUADS[:5]), ("line", CELLS[:, :2]), ("triangle", triangles(QUADS[5:]))]
    labels = [left_and_right(*NODES[cells].mean(axis=1).T) for _, cells in blocks]
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(NODES, blocks, cell_data={"phase": labels}), data_format=storage)
    assert_left_is_first(tmp_path / "a.xdmf")


def test_grids_that_are_not_one_mesh(tmp_path):
    assert "several meshes" in refusal(File(tmp_path).mesh().mesh(nodes=2 * NODES).write(), None)
    assert "several meshes" in refusal(File(tmp_path).mesh().add("tags", [[0, 1, 19]], DOLFINX, [1]).write())
    assert "into one file" in refusal(File(tmp_path).add("tags", CELLS, DOLFINX, LABELS).write())
    assert "mesh.image" in refusal(File(tmp_path).mesh(kind="3DCoRectMesh").write())


def test_the_file_of_arrays_is_missing(tmp_path):
    path = write(tmp_path / "a.xdmf", NODES, CELLS)
    path.with_suffix(".h5").unlink()
    assert "a.h5, but there is no such file" in refusal(path, None)
