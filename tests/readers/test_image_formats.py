"""Volumes without any symmetry read back equal from every format, and damaged files are refused."""

import zlib
from functools import partial

import h5py
import nrrd
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import driftcell
from driftcell import InputError
from driftcell.readers.images import streams
from driftcell.readers.images.formats import open_stack
from readers import image_writers as write
from readers.image_writers import array_file, header, read


def fax(path, image):
    first, *others = (Image.fromarray(page > 0) for page in image)
    first.save(path, save_all=True, append_images=others, compression="group4", tiffinfo={274: 3})


TURNED = [(274, "H", 1, 3, False)]
VOLUMES = {
    "photometric.tif": partial(write.unlike_pages, photometric="miniswhite"),
    "strips.tif": partial(write.unlike_pages, rowsperstrip=2, compression="lzw"),
    "one-odd-page.tif": partial(write.unlike_pages, odd_pages=[3], compression="packbits"),
    "odd-strips.tif": partial(write.unlike_pages, odd_pages=[3], rowsperstrip=2),
    "shaped-pages.tif": partial(write.unlike_pages, metadata={}, compression="zlib"),
    "lzw.tif": partial(write.tiff, compression="lzw", byteorder=">", extratags=TURNED),
    "zstd.tif": partial(write.tiff, compression="zstd", predictor=True),
    "xyz.tif": lambda path, image: write.tiff(path, image.T, metadata={"axes": "XYZ"}),
    "last-axis.tif": lambda path, image: write.tiff(path, image[..., None], compression="zlib"),
    "rgb.tif": lambda path, image: write.tiff(path, np.stack([image] * 3, 1), photometric="rgb", planarconfig=2),
    "xyz.h5": lambda path, image: write.hdf5(path, image.T, permute_order="xyz"),
    "yzx.h5": lambda path, image: write.hdf5(path, image.transpose(1, 0, 2), permute_order=np.bytes_("YZX")),
    "ilastik.h5": write.ilastik,
    "ilastik-5.h5": partial(write.ilastik, order="txyzc"),
    "last-axis.npy": lambda path, image: np.save(path, image[..., None]),
    "a.npz": lambda path, image: np.savez(path, labels=image, voxel=0.5),
    "compressed.npz": np.savez_compressed,
    "fortran.npz": lambda path, image: np.savez(path, np.asfortranarray(image)),
    "a.mat": write.mat,
    "compressed.mat": partial(write.mat, do_compression=True),
    "7.3.mat": write.mat_7_3,
    **{f"{code}.nrrd": partial(write.with_pynrrd, encoding=code) for code in ("raw", "gzip", "bzip2", "ascii")},
    "detached.nhdr": write.with_pynrrd,
    "a.mha": write.metaimage,
    "raw.mha": partial(write.metaimage, compress=False),
    "a.mhd": write.metaimage,
    "typed.mhd": write.typed_mhd,
    "appended.vti": write.vti,
    "points.vti": partial(write.vti, on_points=True),
    "ascii.vti": lambda path, image: write.vti(path, image, "DataModeToAscii"),
    "inline.vti": lambda path, image: write.vti(path, image, "DataModeToBinary", "HeaderTypeToUInt64"),
    "plain.vti": lambda path, image: write.vti(path, image, "DataModeToBinary", "CompressorTypeToNone"),
    "raw.vti": lambda path, image: write.vti(path, image, "CompressorTypeToNone", "ByteOrderToBigEndian", encode=False),
    "lz4.vti": lambda path, image: write.vti(path, image, "CompressorTypeToLZ4", encode=False),
    "lzma.vti": lambda path, image: write.vti(path, image, "CompressorTypeToLZMA", "ByteOrderToBigEndian"),
    "apart.vti": write.plain_vti,
    "png-slices": write.slices,
    "bmp-slices": partial(write.slices, name="{:03}.BMP"),
}
PICTURES = {
    "rgb-16.png": write.deep_png,
    "rgba-16.png": partial(write.deep_png, opaque=True),
    "2-bit.png": partial(write.shallow_png, bits=2),
    "4-bit.png": partial(write.shallow_png, bits=4),
    "4-bit.bmp": partial(write.bmp, bits=4, greys=range(16)),
    "top-down.bmp": partial(write.bmp, bits=8, greys=[0, 100, 255], top_down=True),
    "rgb.bmp": lambda path, image: Image.fromarray(image.astype("u1")).convert("RGB").save(path),
    "cells.vti": write.vti,
    "points.vti": partial(write.vti, on_points=True),
    "a.nrrd": write.with_pynrrd,
    "a.mha": write.metaimage,
    "4.mat": partial(write.mat, format="4"),
}
VOLUME = np.random.default_rng(0).integers(0, 3, (5, 6, 7)).astype("u1")


@pytest.mark.parametrize(("name", "n"), [(name, 3) for name in VOLUMES] + [(name, 2) for name in PICTURES])
def test_any_window_reads_back_equal(tmp_path, monkeypatch, name, n):
    monkeypatch.setattr(streams, "CHUNK", 61)  # so that numbers and codes are split between chunks
    random = np.random.default_rng(zlib.crc32(name.encode()))
    for dtype in ("u1", ">i2", "f4"):
        image = random.integers(0, 3, random.permutation([9, 10, 13])[:n]).astype(dtype)
        (VOLUMES if n == 3 else PICTURES)[name](path := tmp_path / f"{dtype[-2:]}-{name}", image)
        dimension = n if name.endswith(".mat") else None
        assert_array_equal(read(path, dimension=dimension), image)
        with open_stack(array_file(path, dimension)) as stack:
            for _ in range(4):
                window = tuple(slice(*sorted(random.choice(side + 1, 2, replace=False))) for side in image.shape)
                assert_array_equal(stack.read(window), image[window])


def test_two_values_are_the_stored_bits(tmp_path):
    fax(tmp_path / "fax.tif", VOLUME)
    assert_array_equal(read(tmp_path / "fax.tif"), VOLUME > 0)
    for bits in (1, 8):
        write.bmp(tmp_path / "a.bmp", VOLUME[0] > 0, bits, [0, 255])
        assert_array_equal(read(tmp_path / "a.bmp"), VOLUME[0] > 0)


@pytest.mark.parametrize("name", [name for name in VOLUMES if "." in name and name[-3:] not in ("mhd", "hdr")])
def test_a_file_cut_short_is_refused(tmp_path, name):
    VOLUMES[name](path := tmp_path / name, np.random.default_rng(0).integers(0, 200, (9, 30, 40)).astype("u1"))
    content = path.read_bytes()
    for share in (0, 0.02, 0.4, 0.8):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=name):
            read(path)


@pytest.mark.parametrize(
    ("dtype", "stored"), [("uint8", "u1"), ("Int16", "<i2"), (">uint16", ">u2"), (np.float32, "f4")]
)
def test_raw_voxels(tmp_path, dtype, stored):
    VOLUME.astype(stored).tofile(path := tmp_path / "a.raw")
    assert_array_equal(read(path, shape=[7, 6, 5], dtype=dtype), VOLUME)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "210 bytes are raw voxels, give mesh.shape and mesh.dtype"),
        ({"shape": [7, 6, 5], "dtype": "uint16"}, "take 420 bytes, but a.raw has 210"),
        ({"shape": [7, 6, 4], "dtype": "uint8"}, "take 168 bytes, but a.raw has 210"),
        ({"shape": [7, 6, 5]}, "mesh.dtype: is missing"),
        ({"shape": 210, "dtype": "uint8"}, "mesh.shape: expected a list"),
        ({"shape": [210], "dtype": "object"}, "mesh.dtype: must be"),
    ],
)
def test_raw_voxels_must_be_described(tmp_path, keys, cause):
    VOLUME.tofile(tmp_path / "a.raw")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.raw", **keys)


def test_more_data_than_declared_is_refused(tmp_path):
    for code in ("raw", "gzip", "ascii"):
        write.with_pynrrd(path := tmp_path / "a.nrrd", VOLUME, encoding=code)
        path.write_bytes(path.read_bytes().replace(b"sizes: 7 6 5", b"sizes: 7 6 4"))
        with pytest.raises(InputError, match="168 bytes"):
            read(path)


def test_no_entity_is_expanded_and_nothing_is_unpickled(tmp_path):
    write.plain_vti(tmp_path / "a.vti", VOLUME, prologue='<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]>')
    np.savez(tmp_path / "a.npz", np.array([{}, {}]))
    for name, cause in [("a.vti", "DOCTYPE"), ("a.npz", "type object")]:
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_one_of_several_arrays_is_named(tmp_path):
    write.dream3d(tmp_path / "a.dream3d", VOLUME)
    write.netcdf(tmp_path / "a.nc", VOLUME)
    write.hdf5(tmp_path / "a.nc", VOLUME * 2, "grains")
    write.plain_vti(tmp_path / "a.vti", VOLUME, names=("grains", "labels"))
    np.savez(tmp_path / "a.npz", grains=VOLUME * 2, labels=VOLUME)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for name, image in [("grains", VOLUME * 2), ("labels", VOLUME)]:
            file.write(image, metadata={"axes": "ZYX", "Name": name})
    for path in tmp_path.iterdir():
        name = "Phases" if path.suffix == ".dream3d" else "labels"
        assert_array_equal(read(path, dataset=name), VOLUME)
        with pytest.raises(InputError, match=rf"mesh\.dataset.*{name}"):
            read(path, dimension=3)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_channels_and_times_are_not_depth(tmp_path, flavour, compression):
    def written(image, axes):
        write.tiff(tmp_path / "a.tif", image, metadata={"axes": axes}, compression=compression, **{flavour: True})
        return tmp_path / "a.tif"

    path = written(np.stack([VOLUME * 2, VOLUME], 1), "ZCYX")
    assert_array_equal(read(path, channel=1), VOLUME)
    for keys, cause in [({}, "2 channels"), ({"dimension": 3}, "2 channels"), ({"channel": 2}, "no such channel")]:
        with pytest.raises(InputError, match=cause):
            read(path, **keys)
    for axes, cause in [("CYX", "2 channels.*dimension: 3"), ("TYX", "2 times.*dimension: 3")]:
        with pytest.raises(InputError, match=cause):
            header(written(VOLUME[:2], axes))
        assert_array_equal(read(path, dimension=3), VOLUME[:2])
    with pytest.raises(InputError, match=r"5 channels.*dimension: 3"):
        header(written(VOLUME, "CYX"))
    assert_array_equal(read(path, channel=3), VOLUME[3])
    with pytest.raises(InputError, match="2 times"):
        header(written(np.stack([VOLUME] * 2), "TZYX"), dimension=3)


def test_channels_of_a_nrrd_file(tmp_path):
    directions = np.vstack([np.full(3, np.nan), np.diag([1, 2, 3])])
    for fields in ({"kinds": ["list", "domain", "domain", "domain"]}, {"space directions": directions}):
        write.with_pynrrd(path := tmp_path / "a.nrrd", np.stack([VOLUME * 2, VOLUME], -1), **fields)
        assert_array_equal(read(path, channel=1), VOLUME)
        with pytest.raises(InputError, match="2 channels"):
            read(path)


@pytest.mark.parametrize("samples", [1, 3])
def test_a_thin_volume_may_be_a_picture(tmp_path, samples):
    np.save(path := tmp_path / "a.npy", thin := np.stack([VOLUME[0]] * samples, -1))
    with pytest.raises(InputError, match=r"RGB.*dimension: 3.*dimension: 2"):
        header(path)
    assert header(path, dimension=3).shape == (samples, 7, 6)
    assert_array_equal(read(path), thin)
    assert_array_equal(read(path, dimension=2), VOLUME[0])
    assert_array_equal(read(path, channel=0), VOLUME[0])
    write.hdf5(tmp_path / "a.h5", thin, permute_order="zyx")
    assert header(tmp_path / "a.h5").shape == (samples, 7, 6)


def test_the_order_of_matlabs_axes_and_the_joining_of_stacks_must_be_confirmed(tmp_path):
    write.mat(tmp_path / "a.mat", VOLUME)
    with pytest.raises(InputError, match=r"dimension: 3.*permute"):
        header(tmp_path / "a.mat")
    for _ in range(2):
        write.tiff(tmp_path / "a.tif", VOLUME, append=True)
    with pytest.raises(InputError, match=r"2 stacks.*mesh\.dataset.*mesh\.axes: stored"):
        header(tmp_path / "a.tif", dimension=3)
    assert_array_equal(read(tmp_path / "a.tif", axes="stored"), np.concatenate([VOLUME] * 2))


def test_a_channel_is_not_taken_from_an_axis_of_space(tmp_path):
    np.save(path := tmp_path / "a.npy", np.stack([VOLUME] * 2))
    with pytest.raises(InputError, match="which of its axes"):
        read(path, channel=0)


def test_real_numbers_with_four_axes_can_be_opened(tmp_path):
    np.save(path := tmp_path / "a.npy", values := np.random.default_rng(0).random((2, 1, 4, 3)))
    assert_array_equal(read(path, dimension=4), values)


def test_the_sides_of_a_voxel(tmp_path):
    sides = (0.5, 0.25, 2)
    ome = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
    imagej = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    write.tiff(tmp_path / "a.tif", VOLUME, imagej=True, resolution=(2, 4), metadata=imagej)
    write.tiff(tmp_path / "a.ome.tif", VOLUME, metadata={"axes": "ZYX", **ome})
    write.hdf5(tmp_path / "fiji.h5", VOLUME, element_size_um=sides[::-1])
    write.ilastik(tmp_path / "ilastik.h5", VOLUME, "xyzc", dict(zip("xyz", sides, strict=True)))
    write.dream3d(tmp_path / "a.dream3d", VOLUME, sides)
    write.with_pynrrd(tmp_path / "a.nrrd", VOLUME, spacings=sides)
    write.with_pynrrd(tmp_path / "b.nrrd", VOLUME, **{"space directions": np.diag(sides)})
    write.with_pynrrd(tmp_path / "c.nrrd", VOLUME, spacings=(0.5, 250, 2), units=["mm", "um", "mm"])
    in_space = {"space directions": np.diag([0.5, 0.25, 2000]), "space units": ["mm", "mm", "um"]}
    write.with_pynrrd(tmp_path / "d.nrrd", VOLUME, **in_space)
    write.vti(tmp_path / "a.vti", VOLUME, spacing=sides)
    write.metaimage(tmp_path / "a.mha", VOLUME, spacing=sides)
    for path in tmp_path.iterdir():
        found = header(path, **({"dataset": "Phases"} if path.suffix == ".dream3d" else {}))
        assert found.spacing == pytest.approx(dict(zip("xyz", sides, strict=True))), path.name
        assert not found.directions


def test_axes_that_the_file_turns_are_noticed(tmp_path):
    write.with_pynrrd(tmp_path / "a.nrrd", VOLUME, **{"space directions": np.diag([-1, 1, 1])})
    write.typed_mhd(tmp_path / "a.mhd", VOLUME, "TransformMatrix = 0 1 0 1 0 0 0 0 1\n")
    write.plain_vti(tmp_path / "a.vti", VOLUME, attributes='Direction="0 1 0 0 0 1 1 0 0"')
    for name in ("a.nrrd", "a.mhd", "a.vti"):
        assert header(tmp_path / name).directions and not header(tmp_path / name, axes="stored").directions
        assert_array_equal(read(tmp_path / name), VOLUME)


def test_slices_among_other_files(tmp_path):
    write.slices(folder := tmp_path / "scan [1]", VOLUME)
    Image.fromarray(VOLUME[0, :2]).save(folder / "preview.png")
    assert_array_equal(read(folder), VOLUME)
    Image.fromarray(VOLUME[0]).save(folder / "last.png")
    with pytest.raises(InputError, match=r"last\.png.*scan\[0-9\]\*_z\[0-9\]\*\.png"):
        read(folder)
    assert_array_equal(read(folder / "scan[0-9]*_z[0-9]*.png"), VOLUME)
    write.slices(folder, VOLUME[::-1], "mask_{}.tif", step=5)
    assert_array_equal(read(folder / "mask*"), VOLUME[::-1])
    with pytest.raises(InputError, match=r"mesh\.spacing: .*steps of 5"):
        driftcell.check({"form": "divergence", "mesh": {"image": folder / "mask*"}, "materials": {"others": "solid"}})
    assert_array_equal(read(folder / "scan*.png"), VOLUME)
    with pytest.raises(InputError, match=r"mask_\*\.tif.*pattern"):
        read(folder)
    with pytest.raises(InputError, match="no file matches"):
        read(folder / "other*.png")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "scan7_z10.png is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:50]), "slice scan7_z10.png"),
        (
            lambda path: Image.fromarray(VOLUME[0].T).save(path),
            "z10.png: it has 6 x 7 pixels, but scan7_z8.png has 7 x 6",
        ),
        (lambda path: Image.fromarray(VOLUME[0] > 0).save(path), "z10.png: its bit depth"),
        (lambda path: path.with_name("scan7_z010.png").write_bytes(path.read_bytes()), "both have the number 10"),
    ],
)
def test_a_bad_slice_is_named(tmp_path, spoil, cause):
    write.slices(tmp_path, VOLUME)
    spoil(tmp_path / "scan7_z10.png")
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


def test_a_sweep_notices_a_change_in_any_file_of_its_image(tmp_path):
    from driftcell.workflows.sweep.plan import Plan

    def identity(path):
        return Plan(driftcell.Case(mesh={"image": path}, parameters={"D": 1}).spec, "D", (), None).identity

    for name, path in [("typed.mhd", "typed.mhd"), ("png-slices", "png-slices/*.png")]:
        VOLUMES[name](tmp_path / name, VOLUME)
        before = identity(tmp_path / path)
        VOLUMES[name](tmp_path / name, VOLUME[::-1])
        assert identity(tmp_path / path) != before


@pytest.mark.parametrize("name", ["spacing", "voxel_size_um", "resolution"])
def test_unequal_sides_in_an_unknown_order_are_not_taken_for_cubes(tmp_path, name):
    def case(sides, **mesh):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("labels", data=np.ones((5, 5, 5), np.uint8)).attrs[name] = sides
        mesh["image"] = str(tmp_path / "a.h5")
        return {"form": "divergence", "mesh": mesh, "materials": {1: {"diffusion": 1}}}

    with pytest.raises(driftcell.InputError, match=rf"mesh.spacing: .*attribute {name} is \[3, 1, 1\]"):
        driftcell.check(case([3, 1, 1]))
    assert driftcell.solve(case([3, 1, 1], spacing=[1, 1, 3])).cell == [5, 5, 15]
    assert driftcell.solve(case([2, 2, 2])).cell == [5, 5, 5]


def test_a_reflected_line_keeps_its_diffusion_but_not_its_drift(tmp_path):
    nrrd.write(str(tmp_path / "a.nrrd"), np.ones(4, np.uint8), {"space dimension": 1, "space directions": [[-2.0]]})
    case = {"form": "divergence", "mesh": {"image": str(tmp_path / "a.nrrd")}, "materials": {1: {"diffusion": 3}}}
    assert driftcell.solve(case).effective_diffusion[0, 0] == pytest.approx(3)
    with pytest.raises(driftcell.InputError, match="axes: stored"):
        driftcell.check(case | {"materials": {1: {"diffusion": 3, "drift": [1]}}})
