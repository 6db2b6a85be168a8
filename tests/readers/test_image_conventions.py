"""What a file declares on top of its container is applied, or refused by name."""

import gzip
import logging
import struct
import sys

import h5py
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
import zarr
from gridData import Grid
from numpy.testing import assert_allclose, assert_array_equal

import driftcell
from driftcell import InputError
from driftcell.readers.images.formats import open_stack
from driftcell.readers.references import files_of_array
from readers import image_writers as write
from readers.image_writers import array_file, header, read

pytestmark = pytest.mark.filterwarnings("ignore")
VOLUME = np.random.default_rng(0).integers(0, 100, (5, 6, 7)).astype("i2")
SIDES = {"x": 0.5, "y": 0.25, "z": 2}


def with_xarray(path, array, encoding=None):
    dataset, encoding = array.to_dataset(name="labels"), {"labels": encoding or {}}
    if path.suffix == ".zarr":
        dataset.to_zarr(path, encoding=encoding, zarr_format=2 if "2" in path.name else None)
    else:
        dataset.to_netcdf(path, "w", "NETCDF3_64BIT" if "3" in path.name else "NETCDF4", encoding=encoding)
    return path


def placed(values=VOLUME):
    steps = {axis: 3 + SIDES[axis] * np.arange(side) for axis, side in zip("zyx", values.shape, strict=True)}
    return xarray.DataArray(values, steps, ("z", "y", "x"))


def ome_zarr(path):
    root, scale = zarr.open_group(path, mode="w"), [1, 2000, 0.25, 0.5]
    for name, values in [("0", VOLUME), ("1", VOLUME[:, ::2, ::2])]:
        zarr.save_array(path, values[None], path=name)
    axes = [{"name": name, "unit": "nanometer" if name == "z" else "micrometer"} for name in "czyx"]
    levels = [{"path": name, "coordinateTransformations": [{"type": "scale", "scale": scale}]} for name in "01"]
    root.attrs["multiscales"] = [{"axes": axes, "datasets": levels}]


def mrc(path, order=(1, 2, 3)):
    with mrcfile.new(path, VOLUME.transpose([3 - axis for axis in order[::-1]]).copy()) as file:
        file.header.mapc, file.header.mapr, file.header.maps = order
        file.voxel_size = tuple(SIDES.values())


def vtkhdf(path):
    write.hdf5(path, VOLUME, "VTKHDF/CellData/labels")
    with h5py.File(path, "a") as file:
        file["VTKHDF"].attrs.update(WholeExtent=[0, 7, 0, 6, 0, 5], Spacing=[*SIDES.values()], Type="ImageData")


def scaled_hdf5(path):
    with h5py.File(path, "w") as file:
        values = file.create_dataset("scan/labels", data=2 * VOLUME[:, ::-1])
        values.attrs["scale_factor"] = 0.5
        for axis, name in zip(values.dims, "zyx", strict=True):
            file[name] = placed()[name].values[:: -1 if name == "y" else 1]
            file[name].make_scale()
            axis.attach_scale(file[name])


def with_scales(path, names="zyx", extra=0):
    """It stores x first, which only the labels of the axes say. With `extra`, the scales list the faces."""
    with h5py.File(path, "w") as file:
        values = file.create_dataset("labels", data=VOLUME.T)
        values.attrs["element_size_um"] = [2, 0.25, 0.5]
        for k, name in enumerate("xyz"):
            values.dims[k].label = name
            if name in names:
                scale = file.create_dataset(f"grid/{k}", data=SIDES[name] * np.arange(values.shape[k] + extra))
                scale.make_scale()
                values.dims[k].attach_scale(scale)


def undeclared(path):
    array = placed()[:, ::-1].T
    variables = {axis: (index, array[axis].values) for axis, index in zip("xyz", "ijk", strict=True)}
    xarray.Dataset({"labels": (("i", "j", "k"), array.values), **variables}).to_netcdf(path)


def with_groups(path):
    placed()[:, ::-1].coords.to_dataset().to_netcdf(path)
    placed()[:, ::-1].drop_vars(["x", "y", "z"]).rename("labels").to_netcdf(path, "a", group="fine")
    placed()[::2].rename("other").to_netcdf(path, "a", group="coarse")


def nrrd_with(path, fields):
    start = "NRRD0005\ntype: short\ndimension: 3\nsizes: 7 6 5\nendian: little\nencoding: raw"
    path.write_bytes(f"{start}\n{fields}\n\n".encode() + VOLUME.tobytes())


def rows(order):
    points = np.stack(np.broadcast_arrays(*(placed()[axis].broadcast_like(placed()) for axis in "xyz"), VOLUME), -1)
    return "".join("{} {} {} {}\n".format(*row) for row in points.transpose(*order, 3).reshape(-1, 4))


def plumed(path):
    settings = "".join(
        f"#! SET min_{a} 3\n#! SET max_{a} {3 + n * side}\n#! SET nbins_{a} {n}\n#! SET periodic_{a} true\n"
        for a, n, side in zip("abc", (7, 6, 5), SIDES.values(), strict=True)
    )
    path.write_text(f"#! FIELDS a b c fes der_a dfes_b\n{settings}" + rows((0, 1, 2)).replace("\n", " 0.5 0.5\n"))


WRITERS = {
    **{name: lambda path: with_xarray(path, placed()) for name in ("3.nc", "4.nc", "2.zarr", "a.zarr")},
    "turned.nc": lambda path: with_xarray(path, placed()[::-1, :, ::-1].transpose("x", "z", "y")),
    "named.nc": lambda path: with_xarray(path, placed()[:, ::-1].rename(z="depth", y="row", x="column")),
    "x-first.nc": lambda path: with_xarray(path, placed().T.rename(z="nz", y="y_dim", x="lon")),
    "one-time.nc": lambda path: with_xarray(path, placed().expand_dims(time=[5.0])),
    "units.nc": lambda path: with_xarray(path, placed().T.rename(x="x_nm", y="pos_y", z="zt")),
    "numbered.nc": lambda path: with_xarray(path, placed().rename(x="x1", y="x2", z="x3")),
    "indices.nc": lambda path: with_xarray(path, placed().T.swap_dims(x="i", y="j", z="k")),
    "one-name.nc": lambda path: with_xarray(path, placed().expand_dims(phase=["pore"])),
    "undeclared.nc": undeclared,
    "groups.nc": with_groups,
    "one-scale.h5": lambda path: with_scales(path, "y"),
    "faces.h5": lambda path: with_scales(path, extra=1),
    "packed.h5": lambda path: write.hdf5(
        path, 2 * VOLUME.T, scale_factor=0.5, permute_order="xyz", element_size_um=[2, 0.25, 0.5]
    ),
    "ome.zarr": ome_zarr,
    "scales.h5": scaled_hdf5,
    "a.vtkhdf": vtkhdf,
    "a.nii.gz": lambda path: nibabel.Nifti1Image(VOLUME.T, np.diag([*SIDES.values(), 1])).to_filename(path),
    "a.nii": lambda path: nibabel.Nifti2Image(VOLUME.T, np.diag([*SIDES.values(), 1])).to_filename(path),
    "a.mrc": mrc,
    "a.ccp4": lambda path: mrc(path, (3, 1, 2)),
    "a.dx": lambda path: Grid(VOLUME.T * 1.0, origin=[0, 0, 0], delta=[*SIDES.values()]).export(str(path)),
    "ends.nrrd": lambda path: nrrd_with(path, "axis mins: 1 0 0\naxis maxs: 4.5 1.25 10\ncenters: cell node cell"),
    "blanks.nrrd": lambda path: nrrd_with(
        path, "space dimension: 3\nspace directions: (0.5, 0, 0) ( 0,.25,0) (0,0, 2)"
    ),
    "fes.dat": plumed,
    "a.pmf": lambda path: path.write_text("# 3\n# 0 0.5 7 1\n# 0 0.25 6 1\n# 0 2 5 1\n\n" + rows((2, 1, 0))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_values_and_the_sides_of_a_voxel(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    keys = {"dataset": "labels"} if name.endswith(".h5") or name in ("undeclared.nc", "groups.nc") else {}
    found = header(path, **keys)
    assert (found.shape, found.spacing, found.directions) == ((7, 6, 5), pytest.approx(SIDES), ())
    with open_stack(array_file(path, **keys)) as stack:
        for window in (np.s_[0:5, 0:6, 0:7], np.s_[1:3, 2:6, 0:4]):
            assert_array_equal(stack.read(window), VOLUME[window])
    if path.is_file():
        path.write_bytes(path.read_bytes()[: -path.stat().st_size // 5])
        with pytest.raises(InputError, match=name):
            read(path, **keys)


@pytest.mark.parametrize("name", ["3.nc", "4.nc", "2.zarr"])
def test_packed_and_missing_values(tmp_path, name):
    values = placed(np.where(VOLUME[0, 0, 0] == VOLUME, np.nan, 1 + VOLUME / 100))
    with_xarray(
        path := tmp_path / name, values, {"dtype": "i2", "scale_factor": 0.01, "add_offset": 1, "_FillValue": -9}
    )
    assert_allclose(read(path), values)
    with pytest.raises(InputError, match="marked as missing"):
        driftcell.check({"form": "divergence", "mesh": {"image": path}, "materials": {"others": {"diffusion": 1}}})


def test_values_that_are_invalid_or_were_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 4)
        file.createVariable("short", "f4", "x")[:2] = 1
        file.createGroup("inner").createVariable("limited", "i2", "x")[:] = [0, 1, 2, 3]
        file["inner/limited"].valid_max = 2
        file.createVariable("packed", "i2", "x")[:] = [0, 10, 20, 30]
        file["packed"].setncatts({"scale_factor": 0.1, "valid_range": [0.0, 2.5]})
    assert_array_equal(read(path, dataset="packed"), [0, 1, 2, np.nan])
    assert_array_equal(read(path, dataset="short"), [1, 1, np.nan, np.nan])
    assert_array_equal(read(path, dataset="limited"), [0, 1, 2, np.nan])


def test_a_grid_that_is_not_regular_is_refused(tmp_path):
    uneven = placed().assign_coords(z=[0, 1, 2, 4, 8])
    curved = placed().drop_vars("x").assign_coords(lon=(("y", "x"), VOLUME[0]))
    for array, cause in [(uneven, "z is not evenly spaced"), (curved, "lon is curvilinear")]:
        with pytest.raises(InputError, match=cause):
            read(path := with_xarray(tmp_path / "a.nc", array))
        assert_array_equal(read(path, axes="stored"), VOLUME)


def test_an_array_inside_a_zarr_store_keeps_what_the_store_says(tmp_path):
    with_xarray(tmp_path / "a.zarr", placed()[:, ::-1])
    ome_zarr(tmp_path / "ome.zarr")
    zarr.save_array(tmp_path / "plain", VOLUME)
    for name in ("a.zarr/labels", "ome.zarr/0", "plain"):
        assert_array_equal(read(tmp_path / name), VOLUME)
        assert header(tmp_path / name).spacing == ({} if name == "plain" else pytest.approx(SIDES))
        assert len(files_of_array(array_file(tmp_path / name))) > 1
    assert header(tmp_path / "ome.zarr", dataset="1").shape == (4, 3, 5)
    zarr.open_array(tmp_path / "plain").attrs["scale_factor"] = 2
    with pytest.raises(InputError, match="scale_factor"):
        read(tmp_path / "plain")


def test_times_are_no_axis_of_space(tmp_path):
    days = np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(1, "D")
    for array in (placed()[0].rename(y="valid_time"), placed()[0].rename(y="date").assign_coords(date=days)):
        path = with_xarray(tmp_path / "a.nc", array)
        with pytest.raises(InputError, match="6 times"):
            header(path)
        with pytest.raises(InputError, match="6 times"):
            driftcell.check({"dimension": 2, "cell": 1, "diffusion": 1, "data": {"V": path}})


@pytest.mark.parametrize(("low", "high"), [("-pi", "pi"), ("0", "2*pi"), ("-3.14159", "3.14159")])
def test_a_periodic_grid_of_plumed_has_one_period(tmp_path, low, high):
    def grid(bins, count):
        start = f"#! FIELDS phi fes\n#! SET min_phi {low}\n#! SET max_phi {high}\n#! SET nbins_phi {bins}"
        lines = [f"{np.pi * (k / 4 - (low != '0')):.5f} {k}" for k in range(count)]
        (path := tmp_path / "fes.dat").write_text("\n".join([start, "#! SET periodic_phi true", *lines, ""]))
        return read(path)

    for bins, count in [(8, 8), (8, 9), (9, 9)]:
        assert_array_equal(grid(bins, count), np.arange(8))
    with pytest.raises(InputError, match="period of phi"):
        grid(6, 6)


def test_nifti_with_two_sizes_of_a_voxel_needs_a_spacing(tmp_path):
    (image := nibabel.Nifti1Image(VOLUME.T, np.eye(4))).header.set_zooms([*SIDES.values()])
    image.to_filename(path := tmp_path / "a.nii")
    with pytest.raises(InputError, match=r"mesh\.spacing.*pixdim"):
        driftcell.check({"mesh": {"image": path}, "materials": {"others": {"diffusion": 1}}})


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_labels_that_nibabel_scaled_are_whole_again(tmp_path, dtype):
    nibabel.Nifti1Image(VOLUME.T % 8.0, np.eye(4), dtype=dtype).to_filename(path := tmp_path / "a.nii")
    assert_array_equal(read(path), VOLUME % 8)


def test_reflected_axes_are_noticed(tmp_path):
    nibabel.Nifti1Image(VOLUME.T, np.diag([1, -1, 1, 1])).to_filename(tmp_path / "a.nii")
    nrrd_with(tmp_path / "a.nrrd", "spacings: 1 -1 1")
    for path in tmp_path.iterdir():
        assert header(path).directions == ((1, 0, 0), (0, -1, 0), (0, 0, 1))


def test_a_single_layer_of_a_reflected_volume_is_a_picture(tmp_path):
    materials = {0: {"diffusion": 1}, 1: {"diffusion": 3}}
    stripes = np.indices((4, 4, 1), "u1")[0] % 2
    for signs, expected in [([-1, -1, 1], ((-1, 0, 0), (0, -1, 0))), ([1, 1, -1], ())]:
        nibabel.Nifti1Image(stripes, np.diag([*signs, 1])).to_filename(path := tmp_path / "a.nii")
        assert header(path, dimension=2).directions == expected
        result = driftcell.solve({"dimension": 2, "mesh": {"image": path}, "materials": materials})
        assert_allclose(result.effective_diffusion, np.diag([1.5, 2]), atol=1e-8)


def test_a_convention_that_is_not_read_is_named(tmp_path):
    write.hdf5(path := tmp_path / "a.ims", VOLUME, "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data")
    with h5py.File(path, "a") as file:
        file.create_group("DataSetInfo/Image")
    with pytest.raises(InputError, match="Imaris"):
        read(path)
    assert_array_equal(read(path, axes="stored"), VOLUME)


def test_a_missing_library_is_named_with_its_cure(tmp_path, monkeypatch):
    mrc(tmp_path / "a.mrc")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(InputError, match=r"package mrcfile.*\.\[formats\]"):
        read(tmp_path / "a.mrc")


def test_a_file_that_the_program_has_open(tmp_path):
    write.hdf5(tmp_path / "a.h5", VOLUME)
    for mode in ("r", "a"):
        with h5py.File(tmp_path / "a.h5", mode):
            assert_array_equal(read(tmp_path / "a.h5"), VOLUME)
    for engine in ("netcdf4", "h5netcdf"):
        with xarray.open_dataset(with_xarray(tmp_path / f"{engine}.nc", placed()), engine=engine) as own:
            assert_array_equal(read(tmp_path / f"{engine}.nc"), own["labels"])


def test_a_virtual_dataset_needs_its_source(tmp_path):
    write.hdf5(tmp_path / "part.h5", VOLUME)
    layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "labels", VOLUME.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("labels", layout)
    assert_array_equal(read(tmp_path / "a.h5"), VOLUME)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5 is missing"):
        read(tmp_path / "a.h5")


def test_gzipped_raw_voxels(tmp_path):
    (path := tmp_path / "a.raw.gz").write_bytes(gzip.compress(VOLUME.tobytes()))
    assert_array_equal(read(path, shape=[7, 6, 5], dtype="int16"), VOLUME)
    for layers in (4, 6):
        with pytest.raises(InputError, match="bytes"):
            read(path, shape=[7, 6, layers], dtype="int16")


def test_a_matlab_string_beside_the_array(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def numbers(name):
        return matrix(9, element(5, struct.pack("<II", 1, 8)), element(1, name), element(2, bytes(8)))

    string = matrix(17, element(1, b"note"), element(1, b"MCOS"), element(1, b"string"), numbers(b""))
    scipy.io.savemat(path := tmp_path / "a.mat", {"labels": VOLUME})
    content = path.read_bytes()
    path.write_bytes(content[:128] + string + content[128:] + numbers(b""))
    assert_array_equal(read(path, dimension=3), VOLUME)


def test_tiff_palettes_must_agree(tmp_path):
    palettes = np.random.default_rng(0).integers(0, 2**16, (2, 3, 256)).astype("u2")
    for k, odd in enumerate([palettes[0], palettes[1], None]):
        (folder := tmp_path / str(k)).mkdir()
        with tifffile.TiffWriter(stack := tmp_path / f"{k}.tif") as file:
            for z, page in enumerate(VOLUME.astype("u1")):
                options = {"colormap": odd if z == 3 else palettes[0], "metadata": None}
                file.write(page, **options)
                tifffile.imwrite(folder / f"{z}.tif", page, **options)
        for path in (folder, stack):
            if k:
                with pytest.raises(InputError, match="palette"):
                    read(path)
            else:
                assert_array_equal(read(path), VOLUME)


def test_tiff_slices_must_agree_on_whether_0_is_black(tmp_path):
    for z, page in enumerate(VOLUME > 50):
        tifffile.imwrite(tmp_path / f"{z}.tif", page, photometric="miniswhite" if z == 3 else "minisblack")
    with pytest.raises(InputError, match="palette"):
        read(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"metadata": None, "compression": "zlib", "rowsperstrip": 2},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 2}},
        {"imagej": True, "metadata": {"axes": "ZYX"}, "compression": "zlib"},
    ],
)
def test_no_length_of_a_tiff_file_is_misread_when_logging_is_off(tmp_path, options):
    write.tiff(path := tmp_path / "a.tif", VOLUME, **options)
    content, whole = path.read_bytes(), header(path)
    logging.disable()
    try:
        for length in range(8, len(content), 23):
            path.write_bytes(content[:length])
            try:
                found, values = header(path), read(path)
            except InputError:
                continue
            assert found == whole and np.array_equal(values, VOLUME)
    finally:
        logging.disable(logging.NOTSET)


def test_data_of_unequal_sides_need_a_cell(tmp_path):
    case = {"dimension": 3, "diffusion": 1, "data": {"V": with_xarray(tmp_path / "a.nc", placed())}}
    with pytest.raises(InputError, match=r"cell: \[3.5, 1.5, 10\]"):
        driftcell.check(case)
    driftcell.check(case | {"cell": 1})


def test_a_small_file_that_declares_a_huge_array_is_refused(tmp_path):
    side = 2**16
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createVariable("labels", "u1", [file.createDimension(axis, side) for axis in "zyx"], zlib=True)
    with netCDF4.Dataset(tmp_path / "long.nc", "w") as file:
        axis = file.createDimension("x", 2**36)
        for name in ("x", "labels"):
            file.createVariable(name, "f8", axis, zlib=True, chunksizes=[1024])
    zarr.open_array(tmp_path / "a.zarr", mode="w", shape=(side,) * 3, chunks=(64,) * 3, dtype="u1")
    (claim := nibabel.Nifti2Header()).set_data_shape((side,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(claim.binaryblock + bytes(100)))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="memory"):
            driftcell.check({"mesh": {"image": path}, "materials": {"others": {"diffusion": 1}}})
