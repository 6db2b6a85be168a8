"""What is refused, and what is warned of."""

import meshio
import numpy as np
import pytest
import yaml

import driftcell
from support import INPUT

LINE = {"dimension": 1, "diffusion": "2 + cos(2*pi*x)", "form": "divergence", "mesh": {"resolution": 256}}


def pushed(name, resolution, push=0):
    case = yaml.safe_load((INPUT / f"{name}.yaml").read_text())
    case["drift"] = [f"{case.get('drift', [0])[0]} + {push}", *case.get("drift", [0, 0])[1:]]
    return case | {"mesh": {"resolution": resolution}, "macro": {"resolution": 4}}


@pytest.mark.parametrize(
    ("name", "resolution"),
    [("paper-a", 8), ("paper-a", 9), ("paper-b", 16), ("paper-b", 9), ("smooth-3d", 7), ("cellular-2d", 33)],
)
def test_a_centred_case_is_accepted_whatever_its_discrete_drift(name, resolution):
    assert driftcell.macro(pushed(name, resolution)).homogenized["l2_norm"] > 0


@pytest.mark.parametrize("jump", [0.3, 0.251, 0.5013, 1 / 3])
def test_a_centred_jump_that_nested_meshes_misplace_alike_is_accepted(jump):
    case = {"dimension": 1, "diffusion": 1, "drift": f"where(x < {jump}, 1, 0) - {jump}", "macro": {}}
    assert abs(driftcell.macro(case, resolution=64).effective_drift[0]) > 1e-4


@pytest.mark.parametrize(
    ("name", "resolution", "push"),
    [("paper-a", 9, 1e-4), ("paper-b", 16, 1e-3), ("smooth-3d", 7, 1e-5), ("barrier-2d", 32, 1e-6)],
)
def test_a_small_true_drift_is_refused(name, resolution, push):
    with pytest.raises(driftcell.InputError, match=r"effective drift is .* not zero"):
        driftcell.macro(pushed(name, resolution, push))


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_the_drift_is_judged_in_any_units(unit):
    case = {"dimension": 1, "diffusion": unit, "parameters": {"tilt": 0}, "drift": f"{unit} * (tilt + sin(2*pi*x + 1))"}
    case = driftcell.Case(case, macro={"load": unit}, mesh={"resolution": 128})
    assert driftcell.macro(case).homogenized["maximum"] == pytest.approx(1 / 8, rel=0.02)
    with pytest.raises(driftcell.InputError, match="effective drift"):
        driftcell.macro(case.with_parameters(tilt=1e-4))


@pytest.mark.parametrize(
    ("macro", "message"),
    [
        (None, "macro: is missing"),
        ({"epsilons": 1}, "epsilon"),
        ({"epsilon": [0.5, 0]}, "macro.epsilon: must be positive"),
        ({"epsilon": [0.5, "1/2"]}, "listed twice"),
        ({"epsilon": "x"}, "macro.epsilon"),
        ({"epsilon": 1e-300}, "macro.epsilon"),
        ({"box": [1, 1]}, "macro.box"),
        ({"box": 1e-200}, "macro.box"),
        ({"resolution": 2.5}, "macro.resolution"),
        ({"resolution": 10**13}, "macro.resolution: .* is too large"),
        ({"load": "y"}, "macro.load"),
        ({"load": "sqrt(x - 1/2)"}, "macro.load: is not finite"),
        ({"boundary": "1/(1 - x)", "resolution": 49}, r"macro.boundary: is not finite at x = \(1\)"),
    ],
)
def test_bad_input_is_refused_before_anything_is_solved(macro, message, tmp_path):
    with pytest.raises(driftcell.InputError, match=message):
        driftcell.macro(LINE if macro is None else LINE | {"macro": macro}, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_solid_and_holes_are_refused(tmp_path):
    np.save(tmp_path / "cell.npy", np.pad(np.ones((2, 2), np.uint8), 1))
    materials = {0: {"diffusion": 1}, 1: "solid"}
    nodes = [[i, j, 0.0] for j in range(4) for i in range(4)]
    quads = [[k, k + 1, k + 5, k + 4] for k in (0, 1, 2, 4, 6, 8, 9, 10)]
    meshio.Mesh(nodes, [("quad", quads)]).write(tmp_path / "cell.vtu")
    for keys in (
        {"mesh": {"image": tmp_path / "cell.npy"}, "materials": materials},
        {"mesh": {"file": tmp_path / "cell.vtu"}, "diffusion": 1},
    ):
        with pytest.raises(driftcell.InputError, match=r"solid.* perforated"):
            driftcell.macro({"form": "divergence", "macro": {}, **keys})


def test_only_an_unresolved_epsilon_is_warned_of():
    # 1/256 meets the mesh alike in every cell; 1/24 has cells enough to look resolved, but is not.
    result = driftcell.macro(LINE | {"macro": {"resolution": 256, "epsilon": [1 / 2, 1 / 24, 1 / 256]}})
    assert [text.split(":")[0] for text in result.warnings] == [
        f"The macro mesh does not resolve epsilon = {epsilon:g}" for epsilon in (1 / 24, 1 / 256)
    ]


def test_a_distance_below_the_error_of_the_cell_is_warned_of():
    result = driftcell.macro(LINE | {"macro": {"epsilon": 1 / 128}}, resolution=12)
    assert any("Refine the cell's mesh" in text for text in result.warnings)


def test_a_divergence_form_that_leaks_through_a_barrier_gives_no_result():
    case = {
        "dimension": 2,
        "diffusion": 1,
        "potential": "6*cos(2*pi*x) + 6*cos(2*pi*y)",
        "drift": ["3*sin(2*pi*y)", "2*sin(2*pi*x + 2*pi*y)"],
        "macro": {"resolution": 32, "epsilon": 1},
    }
    with pytest.raises(driftcell.SolveError, match="divergence form"):
        driftcell.macro(case, resolution=32)


@pytest.mark.parametrize("form", ["divergence", "nondivergence"])
def test_a_layer_that_the_box_misses_gives_no_distances(form):
    case = {"dimension": 1, "form": form, "diffusion": "where(abs(x - 0.3) < 5e-7, 1e-6, 1)"}
    with pytest.raises(driftcell.SolveError, match="misses a part of the medium"):
        driftcell.macro(case | {"macro": {"epsilon": [1 / 4, 1 / 8]}})
