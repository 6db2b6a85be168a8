"""What every discretisation must do: meet closed forms, keep invariances, ignore the rank count, and resume."""

import json
import shutil
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0

import driftcell
from discrete import awkward_runs, on_ranks
from discrete.kinds import KINDS, Medium, pairs
from discrete.on_ranks import Run
from support import execute, relative_error

UNIT = [[1, 0], [0, 1]]
POINTS = np.random.default_rng(0).uniform(-1, 3, (40, 2))
P = 2 * np.pi * POINTS[:, 0]


def exactly(medium, diffusion, drift=(0, 0), within=1e-2, density=1.0, slope=0.0):
    """`within` bounds the error. `density` and `slope`, which is that of χ₁ along x, are at the POINTS."""
    return SimpleNamespace(medium=medium, diffusion=diffusion, drift=drift, within=within, density=density, slope=slope)


CLOSED_FORMS = {
    "homogeneous": exactly(Medium([[2, 1], [1, 3]], (5, -1)), [[2, 1], [1, 3]], (5, -1), within=1e-12),
    "waves": exactly(
        Medium([["2 + sin(p)", 0], [0, "2 + sin(p)"]]), np.diag([3**0.5, 2]), slope=3**0.5 / (2 + np.sin(P)) - 1
    ),
    "barriers": exactly(  # Lifson and Jackson
        Medium(UNIT, potential="cos(p)/2"),
        np.diag([i0(0.5) ** -2, 1]),
        density=np.exp(-np.cos(P) / 2) / i0(0.5),
        slope=np.exp(np.cos(P) / 2) / i0(0.5) - 1,
    ),
    "shear": exactly(Medium(UNIT, ("1 + 2*sin(q)", 0)), np.diag([1 + 2 / np.pi**2, 1]), (1, 0)),  # Taylor
    "layers": exactly(
        Medium([[1, 0], [0, 2]], inside="cos(p) > 0", inclusion=[[10, 0], [0, 4]]),
        np.diag([20 / 11, 3]),
        within=1e-9,
        slope=20 / 11 / np.where(np.cos(P) > 0, 10, 1) - 1,
    ),
    "squares": exactly(  # Obnosov
        Medium(UNIT, inside="min(cos(p), cos(q)) > 0", inclusion=[[5, 0], [0, 5]], sides=(1, 1)),
        2**0.5 * np.eye(2),
        slope=None,
    ),
}
# These have no symmetry that could hide an exchanged index.
GENERAL = {
    "flow": Medium(
        [["2 + cos(p)*sin(q)", "0.3*sin(p + q)"], ["0.3*sin(p + q)", "1.5 + 0.4*cos(q)"]],
        ("0.3 + 0.5*sin(q)", "0.4*cos(p - q)"),
        "0.1*sin(p + q)",
    ),
    "grains": Medium(
        [[1, 0], [0, 2]], inside="max(min(cos(p), sin(q)), min(sin(p), -cos(q))) > 0", inclusion=[[7, 0], [0, 3]]
    ),
}
every_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)


def general_medium(kind):
    return next(medium for medium in GENERAL.values() if kind.takes(medium))


def restored(result):
    return [solve["restored"] for solve in result.solves]


@every_kind
def test_each_kind_is_what_its_name_says(tmp_path, kind):
    result = kind.solve(general_medium(kind), tmp_path, estimate=False)
    solver = result.solver_options["corrector_1"]
    assert (result.method, result.basis) == (kind.method, kind.basis)
    assert ("steps" in result.to_dict()) == (kind.name in ("steps", "fourier in time"))
    assert (result.vertices > 16**2) == (kind.name == "fitted")
    assert (result.resolution is None) == (kind.name == "mesh file")
    assert (solver["ksp_type"] == "python") == (kind.name == "image graph")
    if kind.name in ("stencils", "assembled"):
        assert (solver["pc_type"] == "python") == (kind.name == "stencils")


@pytest.mark.parametrize(("kind", "name"), pairs({name: form.medium for name, form in CLOSED_FORMS.items()}))
def test_a_closed_form_is_met_within_the_estimate(tmp_path, kind, name):
    exact = CLOSED_FORMS[name]
    result = kind.solve(exact.medium, tmp_path, cells=32)
    is_spectral = kind.basis == "fourier"
    error = relative_error(result.effective_diffusion, exact.diffusion)
    assert error <= result.error_estimate < 0.05
    assert error < (min(exact.within, 1e-9) if is_spectral else exact.within) + kind.disturbance
    drift_error = np.linalg.norm(result.effective_drift - exact.drift)
    assert drift_error <= result.to_dict().get("convergence", {"drift_error": 0})["drift_error"] + 1e-10
    assert drift_error < (1e-9 if is_spectral else 0.02)
    density_error = np.abs(result.density(POINTS) - exact.density).mean()
    assert density_error < (1e-9 if is_spectral else 0.15 if kind.method == "cordes" else 0.01)
    if exact.slope is not None:
        assert_allclose(result.corrector_gradient(POINTS)[:, 0, 0], exact.slope, atol=1e-7 if is_spectral else 0.1)


@pytest.mark.parametrize(("kind", "name"), pairs(GENERAL))
def test_units_shifts_and_exchanged_axes_change_nothing(tmp_path, kind, name):
    def solve(**changes):
        return kind.solve(replace(GENERAL[name], **changes), tmp_path, estimate=False)

    plain = solve()

    def assert_same(diffusion, drift, within=1e-10):
        assert relative_error(diffusion, plain.effective_diffusion) < within
        assert_allclose(drift, plain.effective_drift, atol=0.3 * within)

    for length, time in (1e-6, 1e-3), (1e8, 10), (1e-10, 1e5):
        scaled = solve(length=length, time=time)
        assert_same(scaled.effective_diffusion * time / length**2, scaled.effective_drift * time / length)
        assert scaled.cordes_delta == pytest.approx(plain.cordes_delta)
    within = 1e-4 if kind.name == "fitted" else 1e-10  # how its cells are cut depends on their numbers
    shifted, swapped = solve(shift=(0.25, 0.5)), solve(swapped=True)
    assert_same(shifted.effective_diffusion, shifted.effective_drift, within)
    assert_same(swapped.effective_diffusion[::-1, ::-1], swapped.effective_drift[::-1], within)


@every_kind
def test_a_stopped_run_resumes_and_a_finished_one_is_restored(tmp_path, kind):
    case, options = kind.pose(general_medium(kind), tmp_path)
    whole = driftcell.solve(case, **options)
    options |= {"output": tmp_path / "out", "resume": True}
    with pytest.raises(driftcell.Stopped):
        driftcell.solve(case, wall_time=1e-9, **options)
    assert not (tmp_path / "out/result.json").exists()
    resumed = driftcell.solve(case, **options)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/checkpoints/*")}
    again = driftcell.solve(case, **options)
    assert not all(restored(resumed)) and all(restored(again))
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/checkpoints/*")}
    cells = "x".join(map(str, again.fields.attributes["resolution"]))
    assert not list(tmp_path.glob(f"out/checkpoints/{cells}-*corrector*")) or "steps" in again
    assert relative_error(again.effective_diffusion, resumed.effective_diffusion) < 1e-12
    assert relative_error(resumed.effective_diffusion, whole.effective_diffusion) < 1e-9
    estimates = [result.error_estimate or np.inf for result in (resumed, whole)]  # none outside the Cordes condition
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-3, abs=1e-8)
    assert_allclose(again.corrector(POINTS), whole.corrector(POINTS), atol=1e-8)


def with_checkpoints_of(source, target):
    """The fields stand in for most of them."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("result.json"))
    return target


@pytest.fixture(scope="module", params=[3, *(pytest.param(ranks, marks=pytest.mark.slow) for ranks in (2, 5))])
def launch(request, tmp_path_factory):
    """All runs, solved on one rank here and then by a single launch on several."""
    folder = tmp_path_factory.mktemp("ranks")
    runs = {f"{kind.name}/0": Run(*kind.pose(general_medium(kind), folder), resumes=True) for kind in KINDS}
    for group in awkward_runs.GROUPS:
        runs |= {f"{group.__name__}/{k}": run for k, run in enumerate(group(folder))}
    for name, run in runs.items():
        run.solve(folder / name / "alone")
        if run.resumes:
            with_checkpoints_of(folder / name / "alone", folder / name / "restored")
    faulty = {f"faulty/{k}": run for k, run in enumerate(awkward_runs.faulty(folder))}
    (folder / "runs.json").write_text(json.dumps(faulty | runs, default=str))
    done = execute([sys.executable, "-m", "mpi4py", on_ranks.__file__, folder], ranks=request.param, timeout=900)
    assert done.returncode == 0, done.stderr
    return SimpleNamespace(ranks=request.param, folder=folder, runs=runs, refusals=json.loads(done.stdout))


def warnings(result):
    """Its warnings, but for the options that a restored run leaves unused."""
    return [text for text in result.warnings if "not used by any solver" not in text]


def assert_agree(got, want, within):
    report, expected = got.to_dict(), want.to_dict()
    for key in ("fingerprint", "resolution", "vertices", "ends", "ends_reason"):
        assert report.get(key) == expected.get(key), key
    assert warnings(got) == warnings(want)
    assert [note["code"] for note in got.notes] == [note["code"] for note in want.notes]
    assert_allclose(got.effective_drift, want.effective_drift, rtol=within, atol=within)
    for key in {"effective_diffusion", "lower_bound", "upper_bound", "open_porosity"} & set(expected):
        assert np.linalg.norm(np.subtract(report[key], expected[key])) <= within * np.linalg.norm(expected[key]), key
    if (want.folder / "fields.h5").exists():
        for name, values in want.fields.arrays.items():
            largest = max(1, np.abs(values).max())
            assert_allclose(got.fields.arrays[name], values, atol=100 * within * largest, err_msg=name)


def most_iterations(result):
    return max((solve["iterations"] for solve in result.solves), default=0)


@pytest.mark.parametrize("group", [*(kind.name for kind in KINDS), *(group.__name__ for group in awkward_runs.GROUPS)])
def test_nothing_depends_on_the_ranks_and_checkpoints_carry_across_them(launch, group):
    for name, run in launch.runs.items():
        if name.partition("/")[0] != group:
            continue
        print(name, run)  # shown if it fails
        assert name not in launch.refusals
        folder = launch.folder / name
        alone, fresh = driftcell.load(folder / "alone"), driftcell.load(folder / "fresh")
        assert fresh.ranks == launch.ranks and not any(restored(fresh))
        assert_agree(fresh, alone, run.within)
        if group == "scans":
            assert most_iterations(fresh) <= 1.5 * most_iterations(alone) + 8
        if run.resumes:
            taken_up = driftcell.load(folder / "restored")
            taken_back = run.solve(with_checkpoints_of(folder / "fresh", folder / "back"), resume=True)
            assert all(restored(taken_up)) and all(restored(taken_back))
            assert_agree(taken_up, alone, run.within)
            assert_agree(taken_back, alone, run.within)
            assert_agree(driftcell.load(folder / "stopped"), alone, max(run.within, 1e-8))


def test_every_rank_raises_a_fault_that_one_finds(launch):
    for name in ("faulty/0", "faulty/1"):
        messages = launch.refusals[name]
        assert len(messages) == launch.ranks and all("label 2" in message for message in messages)
