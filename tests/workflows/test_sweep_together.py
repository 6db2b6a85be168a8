"""Small smooth points of a sweep, which are solved many at a time."""

import json
import math

import numpy as np
import pytest

import driftcell
from driftcell.linalg.observer import Observer
from support import command

WASHBOARD = {"dimension": 1, "cell": "2*pi", "parameters": {"F": 1, "T": 1}, "diffusion": "T", "drift": ["F + sin(x)"]}


def reports(sweep):
    return vars(sweep)["_reports"]


def together(sweep):
    return [report is not None and report["solves"] == [] for report in reports(sweep)]


def by_quadrature(diffusion, drift, count=1024):
    """Ā and b̄ of an Itô equation on a circle of length 2π, from the moments of its first passages."""
    x, k = np.arange(count) * math.tau / count, np.fft.fftfreq(count, 1 / count)
    A, force = diffusion(x), np.fft.fft(drift(x) / diffusion(x))
    tilt, work = force[0].real / count, np.fft.ifft(-1j * force / np.where(k, k, np.inf)).real

    def smoothed(values, sign):
        return np.fft.ifft(np.fft.fft(values) / (tilt + sign * 1j * k)).real

    behind, ahead = np.exp(-work) * smoothed(np.exp(work) / A, 1), np.exp(work) * smoothed(np.exp(-work), -1) / A
    return np.mean(A * behind**2 * ahead) / np.mean(behind) ** 3, 1 / np.mean(behind)


@pytest.mark.parametrize("seed", range(6))
def test_the_estimates_cover_the_errors_of_a_random_family(seed):
    random = np.random.default_rng(seed)
    (a, b, phase), (k, m) = random.uniform(0.1, 0.8, 3), random.integers(1, 6, 2)
    diffusion, drift = f"T*exp({a}*cos({m}*x))", f"F + sin(x) + {b}*cos({k}*x + {phase}*F)/(2 + cos(x))"
    case = WASHBOARD | {"form": "nondivergence", "diffusion": diffusion, "drift": [drift]}
    tolerance = 10.0 ** -(2 + seed)
    sweep = driftcell.sweep(case, {"F": "0.4:3:14", "T": [0.4, 0.7, 2]}, tolerance=tolerance)
    assert all(together(sweep))
    for row in sweep.records():
        F, T = row["F"], row["T"]
        exact, speed = by_quadrature(
            lambda x, T=T: T * np.exp(a * np.cos(m * x)),
            lambda x, F=F: F + np.sin(x) + b * np.cos(k * x + phase * F) / (2 + np.cos(x)),
        )
        assert abs(row["effective_diffusion_11"] / exact - 1) <= row["error_estimate"] <= tolerance
        assert abs(row["effective_drift_1"] - speed) <= row["drift_error"]


OBLIQUE = {"cell": [[1, 0], [0.5, 1]], "potential": "F*cos(2*pi*y) + sin(2*pi*(x - y/2))/2", "drift": [1, 0]}


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": 0, "potential": "F*cos(x)"},
        {"form": "divergence", "diffusion": "G + cos(x)**2", "parameters": {"F": 1, "G": "2*F"}},
        {"period": 3, "potential": "F*cos(2*pi*t/3)*sin(x)", "drift": 0.3},
        {"dimension": 2, "diffusion": [[1, 0.2], [0.2, "2*T"]], **OBLIQUE},
        {"dimension": 3, "drift": ["F*sin(z)", "cos(z)", 0]},
    ],
)
def test_a_point_has_the_result_of_a_run_of_its_own(keys):
    case = driftcell.Case(WASHBOARD | keys)
    sweep = driftcell.sweep(case, {"F": [1, 0.5]}, tolerance=1e-4)
    assert all(together(sweep))
    own, report = driftcell.solve(case.with_parameters(F="0.5"), tolerance=1e-6, fields=False), reports(sweep)[1]
    assert set(report) == set(own.report)
    assert all(report[key] == own.report[key] for key in ("fingerprint", "case", "form", "method_reason", "cell"))
    error = (report["error_estimate"] + 1e-6) * own.effective_diffusion.max()
    assert np.abs(own.effective_diffusion - report["effective_diffusion"]).max() <= error
    errors = report["convergence"]["drift_error"] + own.convergence["drift_error"]
    assert np.linalg.norm(own.effective_drift - report["effective_drift"]) <= errors


@pytest.mark.parametrize(
    ("keys", "values", "refusal"),
    [
        ({"drift": ["sin(F*x)"]}, [1, 1.5, 2], "does not repeat"),
        ({"diffusion": "1 + F*cos(x)", "form": "divergence"}, [0.5, 1, -0.5], "not positive definite"),
        ({"drift": ["1/(F + cos(x))"]}, [2, 1, 3], "not finite"),
        ({"drift": ["sqrt(F)*sin(x)"]}, [1, -1, 0], "not finite"),
        ({"potential": "cos(x) + (F - 1)*(F - 3)*x"}, [1, 2, 3], "sawtooth"),
        ({"diffusion": "2 + (F - 1)*(F - 3)*cos(x)"}, [1, 2, 3], "form: is missing"),
        ({"diffusion": "F"}, [1, 1e300, 2], "range of double precision"),
        ({"cell": "2*pi*F"}, [1, 1.5, 2], "does not repeat"),
    ],
)
def test_a_value_inside_the_range_is_refused_as_in_a_run(keys, values, refusal):
    with pytest.warns(driftcell.AccuracyWarning, match=refusal):
        sweep = driftcell.sweep(WASHBOARD | keys, {"F": values})
    assert [point["status"] for point in sweep.points] == ["done", "failed", "done"]


def test_a_bump_that_narrows_is_not_stepped_over():
    case = WASHBOARD | {"drift": 0, "potential": "6*exp((cos(x - 1) - 1)/F)"}
    sweep, x = driftcell.sweep(case, {"F": [1, 0.03, 1e-4]}), np.arange(2**16) * math.tau / 2**16
    assert together(sweep) == [True, True, False]
    for row in sweep.records():
        potential = 6 * np.exp((np.cos(x) - 1) / row["F"])
        exact = 1 / np.exp(potential).mean() / np.exp(-potential).mean()
        assert row["effective_diffusion_11"] == pytest.approx(exact, rel=row["error_estimate"])


@pytest.mark.parametrize(
    ("keys", "column", "error"),
    [
        ({"diffusion": ["1 + cos(x)/2", "100 + 100/(F + cos(t))"], "drift": [0, 0]}, "effective_diffusion_22", None),
        ({"drift": ["sin(x)", "100 + 100/(F + cos(t))"]}, "effective_drift_2", "drift_error"),
    ],
)
def test_an_axis_that_no_corrector_feels_is_refined_for_the_means(keys, column, error):
    case = WASHBOARD | {"dimension": 2, "period": "2*pi", "form": "divergence", "parameters": {"F": 2, "T": 1}} | keys
    sweep = driftcell.sweep(case, {"F": [2, 3, 5]}, tolerance=1e-6)
    assert all(together(sweep))
    for row in sweep.records():
        exact = 100 + 100 / math.sqrt(row["F"] ** 2 - 1)
        assert abs(row[column] - exact) <= (row[error] if error else row["error_estimate"] * exact)


def test_a_weak_force_keeps_the_digits_of_its_drift():
    sweep = driftcell.sweep(WASHBOARD | {"potential": "3*cos(x)", "drift": ["F"]}, {"F": "1e-8:1e-3:6:log"})
    for row in sweep.records():  # Einstein's relation
        assert row["effective_drift_1"] == pytest.approx(row["F"] / np.i0(3) ** 2, rel=1e-3)
        assert row["drift_error"] <= 1e-3 * row["effective_drift_1"]


def test_such_points_are_stored_kept_and_replaced_like_runs(tmp_path):
    def sweep(values, **options):
        return driftcell.sweep(WASHBOARD, {"F": values}, output=tmp_path, **{"fields": False} | options)

    first = sweep([1, 2], tolerance=1e-5)
    assert all(together(first))
    assert driftcell.load(tmp_path / "F=2").effective_diffusion.tolist() == first.points[1]["effective_diffusion"]
    assert sweep([1, 2], collect=True).points == first.points
    with pytest.warns(UserWarning, match="was kept"):
        assert sweep([1], tolerance=1e-3).points[0]["error_estimate"] == first.points[0]["error_estimate"]
    tighter = sweep([1, 3], tolerance=1e-9)
    assert all(together(tighter)) and driftcell.load(tmp_path / "F=1").error_estimate <= 1e-9

    for name in ("result.json", "point.json"):  # as after a crash of the machine
        (tmp_path / "F=3" / name).write_bytes(b"")
    assert sweep([3], tolerance=1e-9).shortfall == ""
    sweep([1], tolerance=1e-9, fields=True)
    assert driftcell.load(tmp_path / "F=1").has_fields

    (tmp_path / "F=4").mkdir()
    (tmp_path / "F=4/result.json").write_text("mine")
    with pytest.raises(driftcell.InputError):
        sweep([4])
    assert (tmp_path / "F=4/result.json").read_text() == "mine"


def test_a_stopped_sweep_keeps_its_points_and_their_table(tmp_path):
    def sweep(**options):
        return driftcell.sweep(WASHBOARD, {"F": "1:2:300"}, output=tmp_path, fields=False, **options)

    class Stopping(Observer):
        def part_ended(self, outcome):
            assert (tmp_path / outcome.split()[0] / "point.json").exists()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(progress=Stopping())
    assert json.loads((tmp_path / "sweep.json").read_text())["points"][0]["status"] == "done"
    written = (tmp_path / "F=1/result.json").stat().st_mtime_ns
    assert sweep().shortfall == "" and (tmp_path / "F=1/result.json").stat().st_mtime_ns == written


def test_three_ranks_give_the_same_map(tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(WASHBOARD))
    words = ["--vary", "F=0:2:4", "--vary", "T=-1,0.5,1", "--no-fields", "--json", "--output", "map"]
    done = command("sweep", "case.json", *words, ranks=3, cwd=tmp_path)
    assert done.returncode == 3 and done.stderr.count("not positive definite") == 4, done.stderr
    points = [point for point in json.loads(done.stdout)["points"] if point["status"] == "done"]
    alone = driftcell.sweep(WASHBOARD, {"F": "0:2:4", "T": [0.5, 1]})
    assert [point["folder"] for point in points[:3]] == ["F=0,T=0.5", "F=0,T=1", f"F={2 / 3},T=0.5"]
    values = np.ravel([point["effective_diffusion"] for point in points])
    axes = alone.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("F", "T")
    np.testing.assert_allclose(axes.collections[0].get_array().reshape(2, 4).T.ravel(), values, rtol=1e-11)
