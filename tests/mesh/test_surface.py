"""The specific surface of an image, and what lies outside a sample."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import driftcell
from driftcell.parallel.runtime import start
from results.test_output_of_geometry import mesh_file
from support import run

FLUID = {"diffusion": 1}


def surfaces(image, outside=None, **mesh):
    """Without a solve."""
    comm = start()

    from driftcell.mesh.sources import open_geometry

    materials = {int(label): "outside" if label == outside else FLUID for label in np.unique(image)}
    keys = {"dimension": image.ndim, "mesh": {"image": image.astype(int), **mesh}, "materials": materials}
    return open_geometry(driftcell.Case(keys).spec.mesh, comm).specific_surface(comm)


def centres(counts, spacing):
    """As [z, y, x, axis]."""
    return (np.moveaxis(np.indices(counts[::-1]), 0, -1)[..., ::-1] + 0.5) * spacing


SPACINGS = [[1, 1, 1], [1, 1, 2], [0.5, 0.25, 0.4], [1, 1], [3, 1]]


@pytest.mark.parametrize("spacing", SPACINGS, ids=str)
def test_balls(spacing):
    n, radius = len(spacing), 10 * max(spacing)
    counts = [round(2.4 * radius / side) for side in spacing]
    for shift in (0, 0.5, *np.random.default_rng(0).random((2, n))):
        middle = (np.array(counts) // 2 + shift) * spacing
        found = surfaces(np.linalg.norm(centres(counts, spacing) - middle, axis=-1) < radius, spacing=spacing)
        area = 2 * (n - 1) * np.pi * radius ** (n - 1)
        assert_allclose([*found.values()], area / np.prod(np.multiply(counts, spacing)), rtol=0.02)


@pytest.mark.parametrize("spacing", SPACINGS, ids=str)
def test_planes_at_any_angle(spacing):
    n, side, chance = len(spacing), (36 if len(spacing) == 3 else 120) * max(spacing), np.random.default_rng(1)
    counts = [round(side / each) for each in spacing]
    points = centres(counts, spacing) / np.multiply(counts, spacing)
    for waves in ([1, 0, 0], [1, 1, 0], [1, -1, 1], [2, 1, -1]):
        found = surfaces((points @ waves[:n] + 0.013) % 1 < 0.5, spacing=spacing, ends="periodic")
        assert_allclose(found["1"], 2 * np.linalg.norm(waves[:n]) / side, rtol=0.02)
    for _ in range(4):  # one plane that leaves through the sides
        normal = np.append(1, chance.uniform(-1, 1, n - 1) * 0.9 / (n - 1))
        found = surfaces((points - 0.503) @ normal > 0, spacing=spacing, ends="fixed")
        assert_allclose(found["1"], np.linalg.norm(normal) / side, rtol=0.02)


def test_rough_media_and_sharp_edges():
    """Rice's formula gives the area of the zero set of smoothed noise."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 64)), 1.5, mode="wrap")
    assert_allclose(surfaces(noise > 0)["1"], 2**0.5 / np.pi / 1.5, rtol=0.02)
    assert_allclose(surfaces(np.pad(np.ones((10, 10, 10)), 3))["1"] * 16**3, 0.83 * 600, rtol=0.01)


def test_only_the_boundaries_within_the_sample_count():
    layers = np.tile([0, 1, 1, 1, 2, 2, 2, 2], (5, 1))
    assert surfaces(layers, ends="periodic") == pytest.approx({"0": 2 / 8, "1": 2 / 8, "2": 2 / 8})
    for keys in ({"ends": "fixed"}, {"mirror": True, "refine": 1}):
        assert surfaces(layers, **keys) == pytest.approx({"0": 1 / 8, "1": 2 / 8, "2": 1 / 8})
    assert surfaces(layers, outside=2, ends="periodic") == pytest.approx({"0": 1 / 4, "1": 1 / 4})
    x, y, z = np.moveaxis(centres([44, 44, 40], 1) - 22, -1, 0)
    core = np.where(np.hypot(x, y) > 21, 2, z + 0.4 * x - 0.3 * y > -2.2)
    assert_allclose(surfaces(core, outside=2, ends="fixed")["1"], 1.25**0.5 / 40, rtol=0.02)


def test_a_core_has_the_values_of_its_material_on_three_ranks(tmp_path):
    """Straight channels, so the tortuosity is 1 and the conductivity is the porosity times the diffusion."""
    x, y, _ = np.moveaxis(centres([14, 14, 4], 1) - 7, -1, 0)
    core = np.where(np.hypot(x, y) > 6, 2, np.random.default_rng(0).random((14, 14)) < 0.4)
    np.save(tmp_path / "core.npy", core)
    materials = {0: "solid", 1: {"diffusion": 3}, 2: "outside"}
    keys = {"dimension": 3, "mesh": {"image": "core.npy", "ends": "fixed"}, "materials": materials}
    (tmp_path / "case.json").write_text(json.dumps(keys))
    report, porosity = run(tmp_path / "case.json", tmp_path / "run", ranks=3), np.mean(core[core < 2])
    assert_allclose([report["porosity"], report["open_porosity"], report["tortuosity"][2]], [porosity, porosity, 1])
    assert_allclose(report["effective_conductivity"], np.diag([0, 0, 3 * porosity]), atol=1e-8)
    assert report["specific_surface"] == pytest.approx(surfaces(core, outside=2, ends="fixed"))
    assert "shape_of_sample" not in str(report["diagnostics"])
    inside = centres([14, 14, 4], 1)[core == 1]
    assert_allclose(driftcell.load(tmp_path / "run").flux(inside, axis="z")[:, 2], -3)
    with pytest.raises(driftcell.InputError, match="different case"):
        solid = keys | {"mesh": keys["mesh"] | {"image": tmp_path / "core.npy"}, "materials": materials | {2: "solid"}}
        driftcell.solve(solid, output=tmp_path / "run")


def test_across_a_core_there_is_a_warning():
    disc = np.linalg.norm(centres([12, 12], 1) - 6, axis=-1) < 6
    result = driftcell.solve({"mesh": {"image": disc, "ends": "fixed"}, "materials": {True: FLUID, False: "outside"}})
    assert result.porosity == pytest.approx(1) and "Along x, y the sample" in str(result.warnings)


def test_outside_in_a_mesh_file(tmp_path):
    whole, sample = (
        driftcell.solve({"mesh": mesh_file(tmp_path), "materials": {9: "solid", 7: FLUID, 8: kind}}, estimate=False)
        for kind in ("solid", "outside")
    )
    assert_allclose([whole.porosity, sample.porosity], [12 / 20, 12 / 16])
    assert_allclose(sample.effective_conductivity, whole.effective_conductivity * 20 / 16)
