"""An image in place of a case, and keys at the top level beside materials."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import driftcell
from support import command

IMAGE = np.random.default_rng(0).choice([3, 85, 170], (6, 7, 8), p=[0.7, 0.2, 0.1]).astype(np.uint8)


def test_the_command_prints_the_labels_and_a_case_that_runs(tmp_path):
    tifffile.imwrite(scan := tmp_path / "my scan: 1.tif", IMAGE)
    done = command("run", scan)
    assert done.returncode == 2 and "8 x 7 x 6 voxels" in done.stderr
    assert f"85 ({100 * np.mean(IMAGE == 85):.3g} %)" in done.stderr
    (tmp_path / "case.yaml").write_text(lines := done.stderr.split("\n\n")[1])
    assert len(lines.splitlines()) == 3
    assert driftcell.solve(tmp_path / "case.yaml").porosity == pytest.approx(np.mean(IMAGE == 3))


def test_slices_grey_values_and_an_image_that_needs_more_keys(tmp_path):
    for k, layer in enumerate(np.arange(120).reshape(2, 6, 10)):
        np.save(tmp_path / f"{k}.npy", layer)
    with pytest.raises(driftcell.InputError, match=r"(?s)120 grey values.*0\.\.59: \{diffusion: 1\}, others: solid"):
        driftcell.solve(tmp_path)
    np.savez(tmp_path / "two.npz", a=IMAGE, b=IMAGE)
    with pytest.raises(driftcell.InputError, match=r"looks like an image.*dataset"):
        driftcell.solve(tmp_path / "two.npz")


def test_a_drift_and_a_potential_hold_in_every_material():
    mesh, drift = {"image": IMAGE[0], "ends": "periodic"}, ["0.2 + sin(2*pi*y/7)/5", 0.1]
    keys = {"mesh": mesh, "potential": "cos(2*pi*x/8)"}
    materials = {3: {"diffusion": 1}, 85: {"diffusion": 2}}
    common = driftcell.solve(keys | {"drift": drift, "materials": materials | {170: {"diffusion": 0}}}, estimate=False)
    each = {label: own | {"drift": drift} for label, own in materials.items()} | {170: "solid"}
    apart = driftcell.solve(keys | {"materials": each}, estimate=False)
    assert_allclose(common.effective_diffusion, apart.effective_diffusion)
    assert_allclose(common.effective_drift, apart.effective_drift)
    assert common.effective_drift[0] > 0.05
    with pytest.raises(driftcell.InputError, match=r"materials\.3\.drift: there is a drift at the top level"):
        driftcell.solve(keys | {"drift": drift, "materials": each})
    with pytest.raises(driftcell.InputError, match=r"^drift: it needs a periodic cell"):
        driftcell.solve({"mesh": mesh | {"ends": "fixed"}, "drift": drift, "materials": materials | {170: "solid"}})
