"""`driftcell.load`: the fields against closed forms, and files that are damaged or do not belong together."""

import json
import shutil

import h5py
import numpy as np
import pytest

import driftcell
from support import INPUT

POINTS = np.random.default_rng(0).uniform(-1, 2, (200, 2))  # most are outside the cell
SCHEMES = pytest.mark.parametrize("method", ["regular", "cordes"])


def loaded(case, folder, **options):
    driftcell.solve(case, output=folder, estimate=False, **options)
    return driftcell.load(folder)


def assert_converges(errors, order, bound):
    """From a mesh to one twice as fine."""
    assert errors[1] < bound
    assert errors[0] / errors[1] > 0.75 * 2**order


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@SCHEMES
def test_a_potential_along_one_axis(tmp_path, method):
    """With V = cos(ky)/2 on a side of 2: r = exp(−V)/I₀ and 1 + χ₂' = exp(V)/I₀, while χ₁ = 0."""
    case = {"dimension": 2, "cell": [1, 2], "diffusion": 3, "potential": "cos(pi*y)/2"}
    potential, mean = np.cos(np.pi * POINTS[:, 1]) / 2, np.i0(0.5)
    # exp(V) = Σ c_m exp(imπy), and χ₂ is the integral of its oscillating part.
    modes = np.arange(1, 12)
    series = np.fft.rfft(np.exp(np.cos(2 * np.pi * np.arange(64) / 64) / 2)).real[modes] / 32
    corrector, gradient = np.zeros((200, 2)), np.zeros((200, 2, 2))
    corrector[:, 1] = np.sin(np.pi * np.outer(POINTS[:, 1], modes)) @ (series / (np.pi * modes)) / mean
    gradient[:, 1, 1] = np.exp(potential) / mean - 1

    results = [loaded(case, tmp_path / str(n), resolution=[4, n], method=method) for n in (32, 64)]
    density_errors = [rms(result.density(POINTS) - np.exp(-potential) / mean) for result in results]
    if method == "regular":  # which has the factor exp(−V) exactly
        assert max(density_errors) < 1e-6
    else:
        assert_converges(density_errors, 1, 0.05)
    assert_converges([rms(result.corrector(POINTS) - corrector) for result in results], 2, 3e-4)
    errors = [rms(result.corrector_gradient(POINTS) - gradient) for result in results]
    assert_converges(errors, *((1, 0.01) if method == "regular" else (2, 5e-4)))


@SCHEMES
def test_shear_flow_fixes_the_order_of_the_gradients_indices(tmp_path, method):
    """b = (sin 2πy₂, 0) gives χ₁ = sin(2πy₂)/4π², so only ∂χ₁/∂y₂ is not zero."""
    case = {"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", 0], "mesh": {"resolution": [4, 64]}}
    result, phase = loaded(case, tmp_path, method=method), 2 * np.pi * POINTS[:, 1]
    gradient = np.zeros((200, 2, 2))
    gradient[:, 0, 1] = np.cos(phase) / (2 * np.pi)
    np.testing.assert_allclose(result.corrector_gradient(POINTS), gradient, atol=0.01)
    np.testing.assert_allclose(result.corrector(POINTS)[:, 0], np.sin(phase) / (2 * np.pi) ** 2, atol=2e-4)


@SCHEMES
def test_source_solution(tmp_path, method):
    results = [loaded(INPUT / "source-2d.yaml", tmp_path / str(n), resolution=n, method=method) for n in (24, 48)]
    errors = [rms(result.source_solution(POINTS) - np.sin(2 * np.pi * POINTS[:, 1])) for result in results]
    assert_converges(errors, *((2, 0.005) if method == "regular" else (1, 0.06)))


@SCHEMES
def test_the_density_jumps_with_the_diffusion(tmp_path, method):
    """Without drift r = c/a, up to the jump itself."""
    case = {"dimension": 1, "form": "nondivergence", "diffusion": "where(x < 0.5, 1, 3)", "method": method}
    result = loaded(case, tmp_path, resolution=8)
    np.testing.assert_allclose(result.density([0.001, 0.499, 0.501, 0.999]), [1.5, 1.5, 0.5, 0.5], rtol=1e-6)


def test_a_case_of_python_functions_loads_without_them(tmp_path):
    case = {"dimension": 1, "diffusion": 1, "drift": lambda y: np.pi * np.sin(2 * np.pi * y)}
    density = loaded(case, tmp_path, resolution=256).density(POINTS[:, 0])
    np.testing.assert_allclose(density, np.exp(-np.cos(2 * np.pi * POINTS[:, 0]) / 2) / np.i0(0.5), rtol=1e-3)


def test_bad_requests_are_named(grids):
    result = driftcell.load(grids[2])
    with pytest.raises(driftcell.InputError, match="no source"):
        result.source_solution(POINTS)
    for points in ([[0, 0, 0]], [[0, np.nan]], [["a", "b"]], [[0, 0], [0]]):
        with pytest.raises(driftcell.InputError, match=r"shape \(m, 2\)"):
            result.density(points)
    assert result.corrector_gradient(np.empty((0, 2))).shape == (0, 2, 2)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-8])


def lose_a_field(path):
    with h5py.File(path, "r+") as file:
        del file["fields/corrector_2"]


def come_from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (truncate, "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.unlink(), "No such file"),
        (lose_a_field, "lacks fields/corrector_2"),
        (come_from_the_future, "format version 3"),
    ],
)
def test_damaged_fields_are_never_used_and_the_numbers_remain(grids, tmp_path, harm, message):
    folder = shutil.copytree(grids[2], tmp_path / "run")
    harm(folder / "fields.h5")
    result = driftcell.load(folder)
    assert result.to_dict() == driftcell.load(grids[2]).to_dict()
    with pytest.raises(driftcell.InputError, match=message):
        result.density(POINTS)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"drift": "1 + sin(2*pi*x)"}, {"drift": "1 + 1.001*sin(2*pi*x)"}),
        ({"drift": 1}, {"drift": 2}),  # no solve has anything to do
        ({"drift": 1, "source": "sin(2*pi*x)"}, {"drift": 1, "source": "sin(4*pi*x)"}),
    ],
)
def test_fields_of_another_run_are_noticed(tmp_path, ours, theirs):
    for name, keys in {"ours": ours, "theirs": theirs}.items():
        loaded({"dimension": 1, "diffusion": 1, **keys}, tmp_path / name, resolution=16).density([0.5])
    shutil.copy(tmp_path / "theirs" / "fields.h5", tmp_path / "ours")
    with pytest.raises(driftcell.InputError, match="from another run"):
        driftcell.load(tmp_path / "ours").density([0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "holds no finished run"),
        ('{"format_version": 1, "effective_di', "damaged"),
        ("[]", "damaged"),
        (json.dumps({"format_version": 1}), "damaged"),
        (json.dumps({"format_version": 3}), "format version 3"),
    ],
)
def test_a_folder_without_a_sound_result_is_refused(tmp_path, text, message):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(driftcell.InputError, match=message):
        driftcell.load(tmp_path)
