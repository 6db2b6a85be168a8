"""Coefficients from arrays, against the formulas that were sampled and against closed forms."""

import copy
import json
import pickle

import h5py
import numpy as np
import pytest
import tifffile

import driftcell
from case import data_families
from driftcell.base.errors import InputError
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import Evaluator, evaluate, nodes
from driftcell.formulas.intervals import bounds
from mesh.voxel_cases import noise
from support import command, model_of, relative_error, run, script

pytestmark = pytest.mark.filterwarnings("ignore::driftcell.AccuracyWarning")
STEPS = {"at": "centres", "interpolation": "nearest"}
WELLS = "cos(2*pi*x) + 0.7*sin(2*pi*(x + 2*y))"


def sampled(function, counts, offset=0.0):
    """`counts` and the arguments of `function` run x, y, z."""
    return function(*np.meshgrid(*((np.arange(n) + offset) / n for n in counts[::-1]), indexing="ij")[::-1])


def wells(x, y):
    return np.cos(2 * np.pi * x) + 0.7 * np.sin(2 * np.pi * (x + 2 * y))


def potential_of(entry, n, **keys):
    return model_of(driftcell.Case(dimension=n, diffusion=1, data={"V": entry}, potential="V", **keys)).potential


def refusal(entry, n=1, **keys):
    try:
        driftcell.Case({"dimension": n, "diffusion": 1, "data": {"V": entry}, **(keys or {"potential": "V"})})
    except InputError as error:
        return str(error)
    return ""


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_splines_and_their_derivatives_are_those_of_scipy_in_one_variable(n):
    from scipy.interpolate import CubicSpline

    rng = np.random.default_rng(n)
    counts, sides, offset = rng.integers(2, 9, n), rng.uniform(0.5, 3, n), 0.5 * (n % 2)
    values = rng.normal(size=counts[::-1])
    expression = potential_of({"values": values, "at": "centres" if offset else "nodes"}, n, cell=sides)
    lines = [rng.uniform(-side, 2 * side, 9) for side in sides]
    orders = [0] * n
    for axis in rng.integers(0, n, 5):
        want = values.T
        for k, (count, side) in enumerate(zip(counts, sides, strict=True)):
            knots, closed = (np.arange(count + 1) + offset) * side / count, want.take(range(count + 1), k, mode="wrap")
            want = CubicSpline(knots, closed, axis=k, bc_type="periodic")(lines[k], orders[k])
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, n)
        slack = 1e-10 * max(1, abs(want).max())
        assert abs(Evaluator([expression])(np.ix_(*lines))[0] - want).max() < slack
        assert abs(evaluate([expression], points)[:, 0] - want.ravel()).max() < slack
        expression, orders[axis] = derivative(expression, axis, sides[axis]), orders[axis] + 1


@pytest.mark.parametrize("interpolation", ["cubic", "nearest"])
def test_bounds_hold_the_values(interpolation):
    rng = np.random.default_rng(0)
    V = potential_of({"values": rng.normal(size=(5, 7)), "interpolation": interpolation}, 2)
    low, width = rng.random((500, 2)), 10 ** rng.uniform(-4, 0, (500, 1))
    for expression in (V, derivative(V, 0, 1)):
        bound = bounds(nodes([expression]), low, low + width)[expression]
        values = evaluate([expression], low + width * rng.random((500, 2)))[:, 0]
        assert ((bound.low - 1e-12 <= values) & (values <= bound.high + 1e-12)).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": 1, "potential": "V"},
        {"diffusion": "exp(V/3)", "form": "nondivergence", "drift": ["V", 0]},
        {"diffusion": 1, "potential": "V/3", "method": "cordes"},
        {"diffusion": 1, "potential": "6*V", "drift": [60, 0]},
    ],
)
def test_sampled_data_give_the_answer_of_their_formula(keys):
    keys = {"dimension": 2, "mesh": {"resolution": 40}, **keys}
    want = driftcell.solve({**keys, "parameters": {"V": WELLS}}, estimate=False)
    got = driftcell.solve({**keys, "data": {"V": sampled(wells, (96, 128))}}, estimate=False)
    assert relative_error(got.effective_diffusion, want.effective_diffusion) < 1e-5
    assert (got.method, got.warnings) == (want.method, want.warnings)
    assert "data_sampling" in [note["code"] for note in got.notes]


@pytest.mark.parametrize("seed", range(4))
def test_steps_give_the_means_of_layers(seed):
    rng = np.random.default_rng(seed)
    count, at = rng.integers(3, 30), ["centres", "nodes"][seed % 2]
    a, V = np.exp(rng.normal(size=(2, count, 1)))
    data = {name: {**STEPS, "at": at, "values": values} for name, values in (("a", a), ("V", V))}
    case = {"dimension": 2, "form": "divergence", "data": data, "diffusion": "a", "potential": "V"}
    w = np.exp(-V) / np.exp(-V).mean()
    exact = np.diag([(w * a).mean(), 1 / (1 / (w * a)).mean()])
    assert relative_error(driftcell.solve(case, tolerance=1e-6).effective_diffusion, exact) < 1e-7
    cut = driftcell.solve(case, resolution=[4, 101])
    assert relative_error(cut.effective_diffusion, exact) <= cut.error_estimate


def test_one_odd_sample_is_a_jump():
    values = np.ones((60, 60, 60))
    values[17, 41, 5] = 2
    case = {"dimension": 3, "form": "nondivergence", "data": {"a": {**STEPS, "values": values}}, "diffusion": "a"}
    with pytest.raises(InputError, match="potential: it jumps by 1 "):
        driftcell.solve({**case, "potential": "a"}, method="cordes")


def test_a_tolerance_finds_meshes_on_many_steps():
    a = np.exp(np.random.default_rng(0).normal(size=4001))
    case = {"dimension": 1, "form": "divergence", "data": {"a": {**STEPS, "values": a}}, "diffusion": "a"}
    assert driftcell.solve(case, tolerance=1e-4).effective_diffusion[0, 0] == pytest.approx(1 / (1 / a).mean(), 1e-6)


def test_files_are_read_from_beside_the_case_and_ranks_agree(tmp_path):
    values = sampled(wells, (24, 20)).astype("f4")
    tifffile.imwrite(tmp_path / "V.tif", values)
    values.tofile(tmp_path / "V.raw")
    with h5py.File(tmp_path / "flow.h5", "w") as file:
        file["ux"], file["uy"] = values, -values
    keys = {"dimension": 2, "diffusion": 1, "potential": "V", "drift": ["u", "w"], "mesh": {"resolution": 16}}
    files = {
        "V": "V.tif",
        "u": {"file": "flow.h5", "dataset": "ux"},
        "w": {"file": "V.raw", "shape": [24, 20], "dtype": "float32"},
    }
    (tmp_path / "case.json").write_text(json.dumps({**keys, "data": files}))
    got = run(tmp_path / "case.json", tmp_path / "out", "--no-estimate", ranks=3)
    want = driftcell.solve({**keys, "data": dict.fromkeys(files, values)}, estimate=False)
    assert relative_error(got["effective_diffusion"], want.effective_diffusion) < 1e-7


def test_ranks_with_different_arrays_are_refused():
    source = """
import json, driftcell
from mpi4py import MPI
try:
    driftcell.solve({"dimension": 1, "diffusion": "a", "data": {"a": [5, 6, 7 + MPI.COMM_WORLD.rank]}})
except driftcell.InputError as error:
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(str(error)))
"""
    assert "different values" in script(source, ranks=2)


def test_a_folder_knows_the_contents_and_opens_without_them(tmp_path):
    values, path, out = sampled(wells, (64, 64)), tmp_path / "V.npy", tmp_path / "out"

    def solve(name, source):
        case = {"dimension": 2, "diffusion": 1, "potential": name, "data": {name: source}}
        return driftcell.solve(case, resolution=16, estimate=False, output=out, resume=True)

    np.save(path, values)
    solve("V", path)
    again = solve("U", values)
    assert all(solve["restored"] for solve in again.solves if solve["iterations"])
    assert (out / "result.json").stat().st_size < 10_000
    solve("V", path)
    before = driftcell.load(out).density([[0.25, 0.5]])
    assert before == pytest.approx(again.density([[0.25, 0.5]]))
    values[3, 4] += 1e-9
    np.save(path, values)
    with pytest.raises(InputError, match="data"):
        solve("V", path)
    path.unlink()
    assert driftcell.load(out).density([[0.25, 0.5]]) == before


def test_a_sweep_notices_other_data(tmp_path):
    (tmp_path / "case.yaml").write_text(
        "dimension: 1\nparameters: {D: 1}\ndiffusion: D\npotential: V\ndata: {V: V.npy}"
    )
    for height, status in ((1, 0), (2, 2)):
        np.save(tmp_path / "V.npy", height * np.cos(np.arange(8) * np.pi / 4))
        done = command("sweep", "case.yaml", "--vary", "D=1", "--output", "out", cwd=tmp_path)
        assert done.returncode == status, done.stderr
    assert "the contents of the data" in done.stderr


def test_a_case_keeps_its_own_copy():
    values = sampled(wells, (512, 512))
    case = driftcell.Case(dimension=2, diffusion="D", parameters={"D": 1}, potential="V", data={"V": values})
    values[:] = 0
    copies = pickle.loads(pickle.dumps(case)), copy.deepcopy(case), driftcell.Case(case.to_mapping())
    for other in (*copies, case.with_parameters(D=2)):
        assert evaluate([model_of(other).potential], np.array([[0.3, 0.1]])) == pytest.approx(wells(0.3, 0.1))


def test_data_lie_over_the_cell_of_an_image(tmp_path):
    np.save(tmp_path / "labels.npy", np.zeros((4, 6), int))
    a, b = np.array([[1.0, 2, 4]]), np.array([[0.5]])
    case = {
        "form": "divergence",
        "mesh": {"image": tmp_path / "labels.npy", "spacing": 0.3, "refine": 1},
        "data": {"z": {**STEPS, "values": a}, "w": b},
        "materials": {0: {"diffusion": "z - w"}},
    }
    exact = np.diag([1 / (1 / (a - b)).mean(), (a - b).mean()])
    assert relative_error(driftcell.solve(case).effective_diffusion, exact) < 1e-7


def test_data_that_are_not_one_period_are_refused():
    x, closed = np.arange(32) / 32, np.linspace(0, 1, 33)
    for wave in (np.sin, np.cos):
        for at in ("nodes", "centres"):
            for interpolation in ("cubic", "nearest"):
                keys = {"at": at, "interpolation": interpolation}
                assert "last layer along x repeats" in refusal({"values": wave(2 * np.pi * closed), **keys})
                assert not refusal({"values": wave(2 * np.pi * (x + (at == "centres") / 64)), **keys})
                assert "tilted" in refusal({"values": 3 * wave(2 * np.pi * x) - x, **keys})
    assert "faces in y," in refusal(sampled(lambda x, y: np.sin(2 * np.pi * x) + y, (8, 9)), 2)
    for sound in (x * (1 - x), np.exp(-200 * (x - 0.5) ** 2), np.ones(32)):
        assert not refusal(sound)


def test_steps_are_sound_where_no_spline_carries_them_into_a_coefficient():
    x = np.arange(32) / 32
    for steps in (x < 0.5, abs(x - 0.5) < 0.2, [1, 1, 8, 8], np.arange(32) == 5):
        assert "interpolation: nearest" in refusal(steps)
        assert not refusal({**STEPS, "values": steps})
        assert not refusal(steps, form="divergence", solid="V > 0.5")
    for layers in (1 + x, [1, 5, 2, 7, 1]):
        assert not refusal({**STEPS, "values": layers}, form="divergence", diffusion="V")


@pytest.mark.parametrize("family", [*data_families.SOUND, *data_families.UNSOUND])
def test_families_of_data_are_told_apart(family):
    arrays = (family(np.random.default_rng(seed)) for seed in range(40))
    found, word = [refusal(values, values.ndim) for values in arrays], data_families.UNSOUND.get(family)
    assert sum(word not in text if word else bool(text) for text in found) <= 1


def test_the_cures_for_a_step_on_a_face_and_for_symmetric_bins_work():
    x = (np.arange(32) + 0.5) / 32
    assert "roll the array so that it lies inside, and give interpolation: nearest" in refusal(x)
    assert not refusal({**STEPS, "values": np.roll(x, 5)})
    bump = np.exp(-200 * (x - 0.5) ** 2)
    assert "give at: centres" in refusal(bump) and not refusal({"values": bump, "at": "centres"})


@pytest.mark.parametrize("wave", [0, 3])
def test_a_tilted_potential_by_voxel_is_refused(wave):
    x = (np.indices((4, 32))[1] + 0.5) / 32
    case = voxel_case(np.ones(x.shape, int), wave * np.sin(2 * np.pi * x) - x, {}, diffusion=1) | {"potential": "D"}
    with pytest.raises(driftcell.InputError, match=r"do not match across x.*subtract the tilt"):
        driftcell.check(case)
    assert driftcell.check(case | {"data": {"D": 3 * np.sin(2 * np.pi * x)}}).ends == "periodic"


def voxel_case(labels, values, mesh, diffusion="D"):
    materials = {0: "solid", "1..3": {"diffusion": diffusion}}
    return {"form": "divergence", "mesh": {"image": labels, **mesh}, "data": {"D": values}, "materials": materials}


@pytest.mark.parametrize(
    "mesh",
    [
        {"ends": "periodic", "refine": 1},
        {"ends": "fixed", "crop": [[1, 6], [2, 7]], "spacing": [0.3, 1.1]},
        {"mirror": [True, False], "crop": [[1, 6], [0, 7]]},
    ],
)
@pytest.mark.parametrize("diffusion", ["D", [["D", "D/3"], ["D/3", "2 + D"]]])
def test_a_value_for_each_voxel_is_a_material_for_each_value(mesh, diffusion):
    labels, values = noise((8, 7), 0, 0.15, fluids=3), np.array([0, 1, 7, 2.5])
    got = driftcell.solve(voxel_case(labels, values[labels], mesh, diffusion))
    materials = {k: {"diffusion": np.char.replace(diffusion, "D", str(values[k])).tolist()} for k in (1, 2, 3)}
    want = driftcell.solve(
        {"form": "divergence", "mesh": {"image": labels, **mesh}, "materials": {0: "solid", **materials}}
    )
    for key in ("effective_diffusion", "lower_bound", "upper_bound", "tortuosity"):
        np.testing.assert_allclose(got[key], want[key], rtol=1e-6, atol=1e-9, err_msg=key)
    assert not got.notes


def test_more_values_than_labels_keep_their_lower_bound(monkeypatch):
    monkeypatch.setattr("driftcell.discrete.voxels.voxel_diffusions._MOST_LABELS", 101)
    monkeypatch.setattr("driftcell.discrete.voxels.voxel_diffusions._LEVELS", 100)
    layers = np.random.default_rng(0).uniform(1, 2, (1, 300))
    result = driftcell.solve(voxel_case(np.ones((2, 300), int), layers, {"ends": "fixed"}))
    exact = np.array([1 / np.mean(1 / layers), layers.mean()])
    np.testing.assert_allclose(result.upper_bound.diagonal(), exact, rtol=1e-8)
    assert np.all((0.99 * exact < result.lower_bound) & (result.lower_bound < exact))


@pytest.mark.parametrize(
    ("values", "mesh", "message"),
    [
        (np.ones((6, 4)), {}, "reverse of the image's"),
        (np.ones((2, 3)), {"mirror": True}, "cropped or mirrored"),
        ({"values": np.ones((4, 6)), "at": "nodes"}, {"crop": [[0, 3], [0, 4]]}, "cropped or mirrored"),
    ],
)
def test_data_that_could_lie_on_an_image_in_two_ways_are_refused(values, mesh, message):
    with pytest.raises(InputError, match=message):
        driftcell.check(voxel_case(np.ones((4, 6), int), values, mesh))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"V": [[1, 2], [np.nan, 3]]}}, r"NaN or infinite, the first at the index \[1, 0\]"),
        ({"data": {"V": np.ma.masked_equal([[1, 2], [0, 3]], 0)}}, "NaN"),
        ({"data": {"V": np.ones((4, 4, 2))}}, "3 axes"),
        ({"data": {"V": np.ones((4, 4), complex)}}, "real numbers"),
        ({"data": {"V": "absent.npy"}}, "cannot read"),
        ({"data": {"V": {"at": "centres"}}}, "either file"),
        ({"data": {"V": {"values": np.eye(2), "interpolation": "linear"}}}, "cubic, nearest"),
        ({"data": {"y": np.eye(2)}}, "coordinate"),
        ({"data": {"max": np.eye(2)}}, "function"),
        ({"parameters": {"V": 1}}, "same name as 'V' under data"),
        ({"cell": "V"}, "does not depend on position"),
        ({"macro": {"load": "V"}}, "cannot use data"),
        ({"data": {"V": {**STEPS, "values": np.eye(2)}}, "potential": "V - x"}, "tilt"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        driftcell.Case({"dimension": 2, "diffusion": 1, "data": {"V": np.eye(2)}, **keys})


def test_data_that_cannot_fit_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "V.h5", "w") as file:
        file.create_dataset("V", (10**5,) * 3, "f4", chunks=(8, 8, 8))
    with pytest.raises(InputError, match="each rank holds the data whole"):
        potential_of(tmp_path / "V.h5", 3)
