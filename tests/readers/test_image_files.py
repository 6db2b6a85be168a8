"""Every format gives the same voxels, and bad files and keys are named."""

import struct
import zlib

import h5py
import nrrd
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

import driftcell
from driftcell import InputError
from mesh.voxel_cases import PORES, image_case, noise, solved

STACK, FLAT = noise((5, 6, 7), 0, 0.3), noise((6, 7), 0, 0.2)


def with_pillow(**options):
    def write(path, image):
        first, *others = (Image.fromarray(page) for page in image.reshape(-1, *image.shape[-2:]))
        first.save(path, save_all=True, append_images=others, **options)

    return write


def with_tifffile(**options):
    return lambda path, image: tifffile.imwrite(path, image, **options)


def page_by_page(path, image):
    for page in image:
        tifffile.imwrite(path, page, append=True)


def hdf5(path, image):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/labels", data=image, compression="gzip")
        file["voxel_size"] = 0.4


def palette(path, image):
    picture = Image.fromarray(image)
    picture.putpalette([200, 0, 0, 0, 0, 200])
    picture.save(path)


def grey_as(mode):
    return lambda path, image: Image.fromarray(image).convert(mode).save(path)


def solve_file(path, materials=PORES, dimension=None, **mesh):
    mesh = {"image": path, "ends": "periodic", **mesh}
    return driftcell.solve({"form": "divergence", "mesh": mesh, "materials": materials, "dimension": dimension})


FILES = {
    "plain.tif": (with_tifffile(), STACK),
    "big-endian.tif": (with_tifffile(byteorder=">", bigtiff=True), STACK.astype(np.uint16)),
    "tiled.tif": (with_tifffile(compression="zlib", tile=(16, 16)), STACK.astype(np.int32)),
    "imagej.tif": (with_tifffile(imagej=True, truncate=True), STACK.astype(np.float32)),
    "ome.ome.tif": (with_tifffile(compression="zlib", metadata={"axes": "ZYX"}), STACK),
    "one-page.tif": (with_tifffile(compression="zlib"), STACK[:1]),
    "one-column.tif": (with_tifffile(compression="zlib"), STACK[:, :, :1]),
    "bits.tif": (with_tifffile(), STACK.astype(bool)),
    "appended.tif": (page_by_page, STACK),
    "lzw.tif": (with_pillow(compression="tiff_lzw"), STACK),
    "lzw-16.tif": (with_pillow(compression="tiff_lzw"), STACK.astype(np.uint16)),
    "fax.tif": (with_pillow(compression="group4"), STACK.astype(bool)),
    "grey-rgb.tif": (grey_as("RGB"), FLAT),
    "grey.png": (with_pillow(), FLAT),
    "deep.png": (with_pillow(), FLAT.astype(np.uint16)),
    "bits.png": (with_pillow(), FLAT.astype(bool)),
    "palette.png": (palette, FLAT),
    "grey-rgba.png": (grey_as("RGBA"), FLAT),
    "scan.h5": (hdf5, STACK.astype(">i2")),
    "fortran.npy": (np.save, np.asfortranarray(STACK.astype(float))),
}


@pytest.mark.parametrize("name", FILES)
def test_formats_agree(tmp_path, name):
    write, image = FILES[name]
    write(tmp_path / name, image)
    crop = [[int(side > 1), side] for side in reversed(image.shape)]
    expected = solved(tmp_path, image[tuple(slice(*ends) for ends in reversed(crop))].astype(np.uint8))
    result = solve_file(tmp_path / name, dimension=image.ndim, crop=crop)
    assert (result.resolution, result.porosity) == (expected.resolution, expected.porosity)
    assert_allclose(result.effective_diffusion, expected.effective_diffusion, atol=1e-12)


@pytest.mark.parametrize(("dtype", "labels"), [("i1", (-128, -1)), ("u2", (65535, 300)), ("u8", (2**63 + 1, 2**63))])
def test_any_integers_are_labels(tmp_path, dtype, labels):
    result = solved(tmp_path, np.array(labels, dtype)[FLAT], {-7: "solid", labels[0]: "solid", labels[1]: PORES[1]})
    assert_allclose(result.effective_diffusion, solved(tmp_path, FLAT).effective_diffusion)
    assert "The material -7 has no voxels in the image." in result.warnings


def test_a_label_that_is_absent_beside_others_is_refused(tmp_path):
    with pytest.raises(InputError, match="no voxel has the label 255, so 'others'"):
        solved(tmp_path, FLAT, {255: "solid", "others": PORES[1]})


@pytest.mark.parametrize(
    ("image", "keys", "cause"),
    [
        (np.arange(400).reshape(20, 20), {}, "398 grey values.*not segmented"),
        (FLAT / 3, {}, "0.333333, so it is not segmented"),
        (FLAT * np.nan, {}, "NaN, or marked as missing"),
        (FLAT * 85, {}, "label 85 has no material; 'materials' lists 0, 1"),
        (FLAT * 0, {}, "every voxel of the image is solid"),
        (FLAT * 1j, {}, "complex128"),
        (np.zeros((2, 2, 2, 3)), {}, "4 axes"),
        (np.zeros((0, 2)), {}, "empty|cannot read"),
        (FLAT, {"materials": {"pore": PORES[1]}}, "whole numbers"),
        (FLAT, {"materials": {**PORES, "01": "solid"}}, "twice"),
        (FLAT, {"dimension": 3}, r"dimension: is 3, but the image \(7 x 6 voxels\) is 2D"),
        (FLAT, {"cell": [6, 7]}, r"cell: .* spans 7 x 6"),
        (FLAT, {"mesh": {"crop": [[0, 7], [0, 7]]}}, r"\[0, 7\] along y .* 6 voxels"),
        (FLAT, {"mesh": {"crop": [[3, 3], [0, 6]]}}, "along x is empty"),
        (FLAT, {"mesh": {"crop": [0, 4]}}, "mesh.crop"),
        (FLAT, {"mesh": {"spacing": [1, 0]}}, "mesh.spacing: must be positive"),
        (FLAT, {"mesh": {"mirror": "x"}}, "mesh.mirror"),
        (FLAT, {"mesh": {"dataset": "a"}}, "not an HDF5 file"),
        (FLAT, {"mesh": {"refine": 25}}, "too large"),
        (FLAT, {"mesh": {"refine": 1e9}}, "mesh.refine"),
    ],
)
def test_bad_input_is_named(tmp_path, image, keys, cause):
    with pytest.raises(InputError, match=cause):
        solved(tmp_path, image, **keys)


def test_a_dimension_and_a_cell_that_agree_are_accepted(tmp_path):
    assert solved(tmp_path, FLAT, mesh={"spacing": "1/7"}, dimension=2, cell=[1, "6/7"]).resolution == [7, 6]


@pytest.mark.parametrize(("name", "cause"), [("a.png", "colour"), ("a.tif", "colour"), ("a.jpg", "JPEG")])
def test_photographs_are_refused(tmp_path, name, cause):
    Image.fromarray(noise((8, 8, 3), 0, fluids=255)).save(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        solve_file(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["plain.tif", "imagej.tif", "tiled.tif", "appended.tif", "lzw.tif", "scan.h5", "fortran.npy"]
)
@pytest.mark.parametrize("share", [0, 0.3, 0.7])
def test_a_file_cut_short_is_never_a_smaller_image(tmp_path, name, share, capfd):
    write, image = FILES[name]
    write(path := tmp_path / name, np.tile(image, (1, 6, 6)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        solve_file(path)
    assert capfd.readouterr() == ("", "")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.tif: No such file"):
        solve_file(tmp_path / "gone.tif")


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    with pytest.raises(InputError, match="objects"):
        driftcell.solve(image_case(tmp_path, [Marker()]))
    assert not (tmp_path / "unpickled").exists()


def test_datasets_are_chosen_by_name(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["labels"], file["raw"] = FLAT, FLAT / 3
    assert solve_file(path, dataset="labels").resolution == [7, 6]
    with pytest.raises(InputError, match=r"mesh\.dataset\. It has: labels, raw"):
        solve_file(path)
    with pytest.raises(InputError, match="Did you mean 'labels'"):
        solve_file(path, dataset="label")


def test_a_huge_image_is_refused_from_its_header_but_can_be_cropped(tmp_path):
    with h5py.File(path := tmp_path / "huge.h5", "w") as file:
        file.create_dataset("labels", (10**5,) * 3, "u1", chunks=(8, 8, 8), fillvalue=1)
    with pytest.raises(InputError, match="100000 x 100000 x 100000 voxels is too large"):
        solve_file(path)
    assert solve_file(path, crop=[[70000, 70003]] * 3).porosity == 1

    Image.fromarray(FLAT).save(path := tmp_path / "huge.png")
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", 10**8, 10**8)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(InputError, match="too large"):
        solve_file(path, crop=[[0, 3]] * 2)


def test_a_changed_image_does_not_resume(tmp_path):
    case = image_case(tmp_path, FLAT)
    driftcell.solve(case, output=tmp_path / "out")
    np.save(case["mesh"]["image"], FLAT[::-1])
    with pytest.raises(InputError, match="image"):
        driftcell.solve(case, output=tmp_path / "out", resume=True)


def checked(path, material=PORES[1], keys=None, **mesh):
    case = {"form": "divergence", "mesh": {"image": path, "ends": "periodic", **mesh}, **(keys or {})}
    return driftcell.check(case | {"materials": {0: "solid", 1: material}})


def test_the_size_of_a_voxel_is_the_files_unless_the_case_gives_it(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite(path := tmp_path / "a.tif", STACK, imagej=True, resolution=(2, 2), metadata=metadata)
    expected = solved(tmp_path, STACK, mesh={"spacing": [0.5, 0.5, 2]})
    assert_allclose(solve_file(path).effective_diffusion, expected.effective_diffusion)
    assert checked(path).cell == checked(path, spacing="File", keys={"parameters": {"file": 3}}).cell == [3.5, 3, 10]
    assert checked(path, spacing=1).cell == [7, 6, 5]
    tifffile.imwrite(path, STACK)
    with pytest.raises(InputError, match=r"mesh\.spacing: a\.tif does not give the size of a voxel along x, y, z"):
        checked(path, spacing="file")


@pytest.mark.parametrize(
    ("name", "write", "image", "sides"),
    [
        *[("a.tif", with_tifffile(resolution=(dpi, dpi)), STACK, [1, 1, 1]) for dpi in (1, 72, 96, 300)],
        ("a.tif", with_tifffile(resolution=(5, 5), resolutionunit="none"), STACK, [1, 1, 1]),
        ("a.tif", with_tifffile(resolution=(8, 2), resolutionunit="none"), FLAT, [1, 4]),
        ("a.tif", with_tifffile(resolution=(500, 500), resolutionunit="centimeter"), FLAT, [0.002, 0.002]),
        ("a.tif", with_tifffile(imagej=True, resolution=(4, 4), metadata={"unit": "um"}), FLAT, [0.25, 0.25]),
        ("a.tif", with_tifffile(imagej=True, metadata={"axes": "ZYX", "unit": "pixel"}), STACK, [1, 1, 1]),
        (
            "a.tif",
            with_tifffile(imagej=True, metadata={"axes": "ZYX", "unit": "um", "spacing": 500, "zunit": "nm"}),
            STACK,
            [1, 1, 0.5],
        ),
        ("a.png", with_pillow(dpi=(72, 72)), FLAT, [1, 1]),
        ("a.png", with_pillow(dpi=(25400, 12700)), FLAT, [1e-6, 2e-6]),
        ("a.bmp", lambda path, image: Image.fromarray(image).save(path), FLAT, [1, 1]),
        ("a.tif", with_tifffile(resolution=(500, 500), resolutionunit="centimeter"), STACK, None),
        ("a.tif", with_tifffile(imagej=True, resolution=(4, 4), metadata={"axes": "ZYX", "unit": "um"}), STACK, None),
        ("a.ome.tif", with_tifffile(metadata={"axes": "ZYX", "PhysicalSizeX": 1, "PhysicalSizeY": 1}), STACK, None),
        (
            "a.tif",
            with_tifffile(imagej=True, metadata={"axes": "ZYX", "unit": "um", "spacing": 5, "zunit": "frame"}),
            STACK,
            None,
        ),
    ],
)
def test_no_size_is_invented(tmp_path, name, write, image, sides):
    write(tmp_path / name, image)
    if sides is None:
        with pytest.raises(InputError, match=r"mesh\.spacing: .* along z, though it gives"):
            checked(tmp_path / name)
    else:
        assert_allclose(checked(tmp_path / name).cell, np.multiply(sides, image.shape[::-1]))


def turned(path, directions, image=STACK):
    nrrd.write(str(path), image.T, {"space directions": np.array(directions, float)})
    return path


SWAPPED, REFLECTED = [[0, 1, 0], [1, 0, 0], [0, 0, 1]], np.diag([-1, -1, 1])


@pytest.mark.parametrize(
    ("directions", "material", "key"),
    [
        (SWAPPED, {"diffusion": 2}, None),
        (SWAPPED, {"diffusion": [1, 1, 5]}, None),
        (REFLECTED, {"diffusion": [1, 2, 5]}, None),
        (SWAPPED, {"diffusion": [1, 2, 5]}, "materials.1.diffusion"),
        (REFLECTED, {"diffusion": "2 + sin(2*pi*x/7)"}, "materials.1.diffusion"),
        (REFLECTED, {"diffusion": 1, "drift": [1, 0, 0]}, "materials.1.drift"),
        ([[1, 0, 0], [0, 1, 0], [0, 0.2, 1]], {"diffusion": 1}, "mesh.image"),
    ],
)
def test_turned_axes_are_refused_where_they_matter_and_are_otherwise_named(tmp_path, directions, material, key):
    path = turned(tmp_path / "a.nrrd", directions)
    if key:
        with pytest.raises(InputError, match=f"{key}: .*mesh.axes: stored"):
            checked(path, material)
    else:
        found = checked(path, material)
        assert_allclose(found.voxel_axes, directions)
        assert "along which the voxels are stored" in str(found)
    assert "voxel_axes" not in checked(path, material, axes="stored")


def test_turned_data_must_be_turned_like_their_image(tmp_path):
    keys = {"data": {"D": turned(tmp_path / "D.nrrd", SWAPPED, 1.0 + STACK)}}
    checked(turned(tmp_path / "a.nrrd", SWAPPED), {"diffusion": "D"}, keys)
    with pytest.raises(InputError, match=r"data\.D: .*axes: stored"):
        checked(turned(tmp_path / "a.nrrd", np.eye(3)), {"diffusion": "D"}, keys)
