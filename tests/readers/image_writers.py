"""Writes an array, indexed [z, y, x], as other programs do. Each function takes the path first."""

import base64
import json
import struct
import zlib

import h5py
import imagecodecs
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import driftcell
from driftcell.readers.images.formats import open_stack
from driftcell.readers.images.labels import read_header


def array_file(path, dimension=None, **mesh):
    return driftcell.Case(mesh={"image": path, **mesh}, dimension=dimension).spec.mesh.array


def read(path, **keys):
    with open_stack(array_file(path, **keys)) as stack:
        return stack.read(tuple(slice(0, side) for side in stack.shape))


def header(path, **keys):
    return read_header(array_file(path, **keys))


def tiff(path, image, **options):
    tifffile.imwrite(path, image, **{"photometric": "minisblack", **options})


def unlike_pages(path, image, odd_pages=range(1, 99, 2), metadata=None, **options):
    with tifffile.TiffWriter(path) as file:
        for k, page in enumerate(image):
            file.write(page, metadata=metadata, **(options if k in odd_pages else {}))


def hdf5(path, image, name="labels", **attributes):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=image, compression="gzip").attrs.update(attributes)


def ilastik(path, image, order="zyxc", resolution=None):
    tags = [{"key": key, "typeFlags": 2, "resolution": (resolution or {}).get(key, 0)} for key in order]
    values = image[None, ..., None].transpose(["tzyxc".index(key) for key in order.rjust(5, "t")])
    hdf5(path, values if len(order) == 5 else values[0], "exported_data", axistags=json.dumps({"axes": tags}))


def dream3d(path, image, spacing=(1, 1, 1)):
    hdf5(path, image[..., None], "DataContainers/Volume/CellData/Phases", ComponentDimensions=[1])
    hdf5(path, np.array(spacing, "f4"), "DataContainers/Volume/_SIMPL_GEOMETRY/SPACING")


def netcdf(path, image):
    with h5py.File(path, "w") as file:
        values = file.create_dataset("labels", data=image.transpose(2, 0, 1))
        for axis, name in enumerate(("x", "depth", "y")):
            file.create_dataset(name, data=np.arange(values.shape[axis])).make_scale()
            values.dims[axis].attach_scale(file[name])


def mat(path, image, **options):
    scipy.io.savemat(path, {"labels": image, "voxel": 0.5, "note": "a scan"}, **options)


def mat_7_3(path, image):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values, kind in [("labels", image.T, "uint8"), ("note", np.ones((6, 1), "u2"), "char")]:
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def with_pynrrd(path, image, **fields):
    nrrd.write(str(path), image, fields, index_order="C")


def vtk_image(image, on_points=False, spacing=(1, 1, 1)):
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData

    grid, sides = vtkImageData(), [side + (not on_points) for side in image.shape[::-1]]
    grid.SetDimensions([*sides, 1, 1][:3])
    grid.SetSpacing(spacing)
    values = numpy_to_vtk(image.astype(image.dtype.newbyteorder("=")).ravel(), deep=True)
    values.SetName("phase")
    values.GetRange(-1)  # which has VTK write further elements inside the array's
    (grid.GetPointData() if on_points else grid.GetCellData()).SetScalars(values)
    return grid


def vti(path, image, *settings, encode=True, **options):
    grid = vtk_image(image, **options)
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    writer = vtkXMLImageDataWriter()
    writer.SetBlockSize(64)
    writer.SetEncodeAppendedData(encode)
    for setting in settings:
        getattr(writer, f"Set{setting}")()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()


def plain_vti(path, image, names=("material",), prologue="", attributes=""):
    """With the count of bytes encoded apart from the values."""
    extent = " ".join(f"0 {side}" for side in image.shape[::-1])
    text = (base64.b64encode(struct.pack("<I", image.size)) + base64.b64encode(image.astype("u1").tobytes())).decode()
    arrays = "".join(f'<DataArray type="UInt8" Name="{name}" format="binary">{text}</DataArray>' for name in names)
    path.write_text(
        f'{prologue}<VTKFile type="ImageData"><ImageData WholeExtent="{extent}" {attributes}><Piece Extent="{extent}">'
        f"<CellData>{arrays}</CellData></Piece></ImageData></VTKFile>"
    )


def metaimage(path, image, compress=True, **options):
    grid = vtk_image(image, on_points=True, **options)
    from vtkmodules.vtkIOImage import vtkMetaImageWriter

    writer = vtkMetaImageWriter()
    writer.SetFileName(str(path))
    writer.SetCompression(compress)
    writer.SetInputData(grid)
    writer.Write()


def typed_mhd(path, image, more=""):
    """As people write one for a raw file that they have."""
    path.with_name("the data.bin").write_bytes(b"a header" + image.astype(">i2").tobytes())
    path.write_text(
        f"NDims = 3\r\nDimSize = {' '.join(map(str, image.shape[::-1]))}\r\nElementType = MET_SHORT\r\n{more}"
        "HeaderSize = -1\r\nElementByteOrderMSB = True\r\nElementDataFile = the data.bin\r\n"
    )


def slices(path, image, name="scan7_z{}.png", first=8, step=1):
    path.mkdir(exist_ok=True)
    for k, layer in enumerate(image):
        Image.fromarray(layer.astype("u1")).save(path / name.format(first + step * k))
    for stray in ("Thumbs.db", "._" + name.format(first), "scan.log"):
        (path / stray).write_bytes(b"\0")


def deep_png(path, image, opaque=False):
    samples = [image] * 3 + [np.full(image.shape, 65535)] * opaque
    path.write_bytes(imagecodecs.png_encode(np.stack(samples, axis=-1).astype("u2")))


def _packed(image, bits):
    return [np.packbits(np.unpackbits(row[:, None], axis=1)[:, -bits:]).tobytes() for row in image.astype("u1")]


def shallow_png(path, image, bits):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    size = chunk(b"IHDR", struct.pack(">IIBBBBB", *image.shape[::-1], bits, 0, 0, 0, 0))
    rows = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in _packed(image, bits))))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + size + rows + chunk(b"IEND", b""))


def bmp(path, image, bits, greys, top_down=False):
    rows = [row + bytes(-len(row) % 4) for row in _packed(image if top_down else image[::-1], bits)]
    palette, (height, width) = b"".join(bytes([grey] * 3 + [0]) for grey in greys), image.shape
    info = struct.pack("<IiiHHIIiiII", 40, width, -height if top_down else height, 1, bits, 0, 0, 0, 0, len(greys), 0)
    path.write_bytes(b"BM" + struct.pack("<III", 0, 0, 54 + len(palette)) + info + palette + b"".join(rows))
