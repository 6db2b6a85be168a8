"""Unstructured grids as VTK itself writes them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from driftcell.readers.meshes.formats import read_contents

WAYS = {
    "raw.vtu": {"EncodeAppendedData": 0, "CompressorType": 0},
    "zlib.vtu": {"EncodeAppendedData": 0},
    "lz4.vtu": {"CompressorType": 2, "HeaderType": 64},
    "text.vtu": {"DataMode": 0},
    "inline.vtu": {"DataMode": 1},
    "text.vtk": {},
    "binary.vtk": {"FileType": 2},
    "old.vtk": {"FileVersion": 42},
    "old-binary.vtk": {"FileVersion": 42, "FileType": 2},
}


@pytest.mark.parametrize("name", WAYS)
def test_pixels_and_voxels_keep_their_own_arrays_among_strings(tmp_path, name):
    random = np.random.default_rng(0)
    for sides in [(k, 3, 0) for k in range(1, 13)] + [(2, 3, 2)]:
        image, merged = vtkImageData(), vtkAppendFilter()
        image.SetDimensions(*np.add(sides, 1))
        labels = {key: random.integers(0, 4, image.GetNumberOfCells()).astype("i4") for key in "abcde"}
        for key, values in labels.items():
            (array := numpy_to_vtk(values)).SetName(key)
            image.GetCellData().AddArray(array)
        merged.AddInputData(image)
        merged.Update()
        grid = merged.GetOutput()
        for data, count in [(grid.GetFieldData(), 2), (grid.GetCellData(), image.GetNumberOfCells())]:
            (notes := vtkStringArray()).SetName("notes")
            for k in range(count):
                notes.InsertNextValue("a scan " * (1 + 10 * k))
            data.AddArray(notes)
        writer = vtkUnstructuredGridWriter() if name.endswith("vtk") else vtkXMLUnstructuredGridWriter()
        for setting, value in {"InputData": grid, "FileName": str(tmp_path / name), **WAYS[name]}.items():
            getattr(writer, f"Set{setting}")(value)
        writer.Write()

        contents = read_contents(tmp_path / name)
        corners = contents.nodes[contents.cells[0].corners]
        assert (np.abs(corners[:, :4] - np.roll(corners[:, :4], 1, axis=1)).sum(axis=2) == 1).all()
        for key, values in labels.items():
            for group in contents.labellings[key]:
                assert_array_equal(group.cells, np.flatnonzero(values == group.label))
