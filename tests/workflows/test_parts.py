"""Independent groups of axes are solved apart. Their numbers and fields must be those of the whole."""

import json

import numpy as np
import pytest
from scipy.special import i0

import driftcell
from accuracy.products import plain_run, random_product
from driftcell.model.independent import independent_groups
from support import model_of, run

# A membrane and a thin well, crossed by a stream that is 1e9 times as fast.
CROSSED = {
    "dimension": 3,
    "form": "divergence",
    "diffusion": ["where(abs(x - 0.3) < 1e-3, 1e-3, 1)", "1e9", "1"],
    "drift": [0, "2e9", 0],
    "potential": "where(abs(z - 0.6) < 5e-3, -4, 0)",
}
IN_WELL = 0.99 + 0.01 * np.exp(4)
CROSSED_DIFFUSION = [1 / (0.998 + 2), 1e9, 1 / IN_WELL / (0.99 + 0.01 * np.exp(-4))]
POINTS = np.random.default_rng(0).random((200, 3))


@pytest.mark.parametrize(
    ("keys", "groups"),
    [
        ({"potential": "2*(cos(2*pi*x) - sin(2*pi*z))/3"}, [(0,), (1,), (2,)]),
        ({"potential": "cos(2*pi*x)*sin(2*pi*z)"}, [(1,), (0, 2)]),
        ({"drift": ["sin(2*pi*y)", 0, "sin(2*pi*z)"]}, [(2,), (0, 1)]),
        ({"drift": ["sin(2*pi*y)", "sin(2*pi*z)", 0]}, [(0, 1, 2)]),
        ({"diffusion": "2 + sin(2*pi*x)"}, [(0, 1, 2)]),
        ({"diffusion": [[1, 0, 0], [0, 1, 0.1], [0, 0.1, 1]]}, [(0,), (1, 2)]),
        ({"drift": ["sin(2*pi*t)", 0, 0], "potential": "cos(2*pi*(z - t))", "period": 1}, [(0,), (1,), (2,)]),
        ({"solid": "(x - 0.5)**2 + (y - 0.5)**2 < 0.1"}, [(0, 1, 2)]),
    ],
)
def test_only_axes_that_nothing_joins_are_independent(keys, groups):
    case = driftcell.Case({"dimension": 3, "form": "divergence", "diffusion": 1} | keys)
    assert independent_groups(model_of(case)) == groups


@pytest.mark.parametrize("seed", range(1002, 1012))
def test_products_are_within_their_estimates(seed):
    _, *product = random_product(seed, dimensions=(2, 3))
    status, ratios, remark = plain_run(*product)
    assert status == 0 and max(ratios) <= 1, remark


def test_the_fields_of_crossed_layers_keep_their_jumps():
    result = driftcell.solve(CROSSED)
    assert result.effective_diffusion.diagonal() == pytest.approx(CROSSED_DIFFUSION, rel=result.error_estimate + 1e-9)
    assert result.effective_drift == pytest.approx([0, 2e9, 0])
    points = np.vstack([POINTS, [[0.3, 0.1, 0.6], [0.302, 0.7, 0.606], [0.2, 0.5, 0.594]]])
    density = np.where(np.abs(points[:, 2] - 0.6) < 5e-3, np.exp(4), 1) / IN_WELL
    slope = CROSSED_DIFFUSION[0] / np.where(np.abs(points[:, 0] - 0.3) < 1e-3, 1e-3, 1) - 1
    assert result.density(points) == pytest.approx(density, rel=1e-6)
    assert result.corrector_gradient(points)[:, 0] == pytest.approx(np.outer(slope, [1, 0, 0]), abs=1e-4)
    far = np.abs(points[:, 2] - 0.6) > 0.1
    assert result.current(points[far]) == pytest.approx(np.outer(density[far], [0, 2e9, 0]), rel=0.01, abs=1e-6)


def test_a_jump_in_the_nondivergence_form_beside_a_well():
    result = driftcell.solve({"dimension": 2, "form": "nondivergence", "diffusion": ["where(x < 0.3, 20, 1)", 1],
                              "potential": "2*cos(2*pi*y)"})  # fmt: skip
    (x, y), mean = POINTS[:, :2].T, 0.3 / 20 + 0.7
    assert "along y2" in result.mesh
    assert result.effective_diffusion.diagonal() == pytest.approx([1 / mean, i0(2) ** -2], rel=1e-3)
    density = np.where(x < 0.3, 1 / 20, 1) / mean * np.exp(-2 * np.cos(2 * np.pi * y)) / i0(2)
    assert result.density(POINTS[:, :2]) == pytest.approx(density, rel=1e-3)


@pytest.mark.parametrize("drift", [1, "6*sin(2*pi*x)*where(t < 0.4, 1, -1)"])
def test_fields_in_time_are_those_of_one_mesh_for_the_whole(drift):
    case = {
        "dimension": 2,
        "form": "divergence",
        "period": 1,
        "diffusion": ["where(x < 0.5, 2, 1)", 1],
        "drift": [drift, "1 + 6*sin(2*pi*(y - t))"],
    }
    apart, whole = (
        driftcell.solve(case),
        driftcell.solve(case | {"mesh": {"resolution": 48, "steps": 64}}, estimate=False),
    )
    assert "along y1" in apart.mesh and "along" not in whole.mesh
    for name in ("density", "current", "corrector"):
        for when in ({}, {"t": 0.3}):
            got, want = (getattr(result, name)(POINTS[:, :2], **when) for result in (apart, whole))
            assert np.abs(got - want).max() < 0.04 * np.abs(want).max(), (name, when)


def test_a_fault_is_named_in_the_axes_of_the_case():
    with pytest.raises(driftcell.InputError, match=r"\(.*, 0\.\d+\)"):
        driftcell.solve(CROSSED | {"dimension": 2, "diffusion": [1, "where(y < 0.5, 1, -1)"], "drift": [0, 0],
                                   "potential": 0})  # fmt: skip


def test_parts_with_like_meshes_resume_on_other_ranks(tmp_path):
    case, folder = tmp_path / "case.yaml", tmp_path / "out"
    layers = ["where(x < 0.5, 2, 1)", "where(y < 0.5, 1, 5)"]
    case.write_text(json.dumps({"dimension": 2, "form": "divergence", "diffusion": layers, "drift": [1, -3]}))
    first = run(case, folder)
    density = driftcell.load(folder).density(POINTS[:, :2])
    (folder / "result.json").unlink()
    again = run(case, folder, "--resume", ranks=3)
    assert "along y2" in first["mesh"] and again["mesh"] == first["mesh"]
    assert all(solve["restored"] for solve in again["solves"])
    assert np.array(again["effective_diffusion"]) == pytest.approx(np.array(first["effective_diffusion"]), rel=1e-7)
    assert driftcell.load(folder).density(POINTS[:, :2]) == pytest.approx(density, rel=1e-6)


def test_the_oscillating_problem_gets_fields_of_its_own(tmp_path):
    case = {"dimension": 2, "form": "divergence", "diffusion": ["where(x < 0.5, 4, 1)", "where(y < 0.5, 1, 9)"]}
    stored = driftcell.solve(case, output=tmp_path)
    assert stored.report["parts"] == ["y1", "y2"]
    result = driftcell.macro(case | {"macro": {"resolution": 16, "epsilon": [0.5]}}, output=tmp_path)
    assert result.effective_diffusion == pytest.approx(np.diag([1.6, 1.8]), abs=1e-8)


def test_a_fast_stream_does_not_hide_a_shear_from_the_fourier_solver():
    drift = ["16*cos(16*pi*y)", 0, "2e9*(70 + 60*sin(2*pi*z))"]
    case = {"dimension": 3, "form": "divergence", "diffusion": [1, 0.4, 2e9], "drift": drift}
    result = driftcell.solve(case, basis="fourier", fields=False)
    assert result.effective_diffusion[0, 0] == pytest.approx(1 + 128 / 0.4 / (16 * np.pi) ** 2, rel=1e-3)
