"""A case that could mean two things is refused, with the line that settles it. One that is clear is solved."""

import json
import re
import warnings

import meshio
import numpy as np
import pytest
from scipy.special import i0

import driftcell
from support import INPUT, ROOT, command

EDDIES = {"dimension": 2, "diffusion": 0.1, "drift": ["-sin(x)*cos(y)", "cos(x)*sin(y)"]}
PLANE = {"dimension": 2, "form": "divergence", "diffusion": 1}


def refusal(case):
    """Its message, or nothing for a sound case."""
    try:
        driftcell.check({"dimension": 2, **case}, resolution=None if "mesh" in case else 12)
    except driftcell.InputError as error:
        return str(error)
    return ""


def diagonal(case, **options):
    return driftcell.solve(case, **options).effective_diffusion.diagonal()


@pytest.mark.parametrize(
    "diffusion",
    [
        "where(x < 0.5, 1, 10)",
        "2 + sin(2*pi*y)",
        ["2 + sin(2*pi*x)", 1],
        [[2, "sin(2*pi*x)"], ["sin(2*pi*x)", 2]],
        "1e-9*(2 + sin(2*pi*y))",
        "where(hypot(x - 0.3, y - 0.6) < 0.002, 5, 1)",
        lambda x, y: 2 + np.cos(2 * np.pi * x),
        lambda x, y: np.where(abs(x - 0.5) < 0.25, 1.0, 3.0),
        lambda x, y: np.where(np.hypot(x - 0.3, y - 0.6) < 0.002, 5, 1),
    ],
)
def test_a_form_that_matters_must_be_stated(diffusion):
    assert re.match("form: is missing.*'form: divergence'.*'form: nondivergence'", refusal({"diffusion": diffusion}))
    for form in ("divergence", "nondivergence"):
        assert not refusal({"diffusion": diffusion, "form": form})


@pytest.mark.parametrize(
    "diffusion",
    [
        0.3,
        ["2 + sin(2*pi*y)", "2 + cos(2*pi*x)"],
        [1, "where(x < 0.5, 1, 3)"],
        [["3 + cos(2*pi*(x + y))", "-cos(2*pi*(x + y))"], ["-cos(2*pi*(x + y))", "3 + cos(2*pi*(x + y))"]],
        lambda x, y: [2 + np.sin(2 * np.pi * y), 1],
        lambda x, y: [1 + 2.0 * (y < 0.5), 1],
    ],
)
def test_forms_that_agree_need_no_word(diffusion):
    case = {"dimension": 2, "diffusion": diffusion}
    unstated, stated = diagonal(case, resolution=32), diagonal(case | {"form": "divergence"}, resolution=32)
    np.testing.assert_allclose(unstated, stated, atol=1e-2)


def test_a_noise_is_an_ito_equation():
    result = driftcell.solve({"dimension": 1, "noise": "sqrt(4 + 2*sin(2*pi*x))"})
    assert (result.form, result.effective_diffusion[0, 0]) == ("nondivergence", pytest.approx(np.sqrt(3), rel=1e-5))


def test_walls_and_materials_are_the_divergence_form(tmp_path):
    channel = {"dimension": 2, "diffusion": "2 + sin(2*pi*y)", "solid": "abs(y - 0.25) > 0.25"}
    assert diagonal(channel, resolution=64) == pytest.approx([2 + 2 / np.pi, 0], rel=1e-3)
    layers = {"mesh": {"image": [[1, 2], [1, 2]]}, "materials": {1: {"diffusion": 1}, 2: {"diffusion": 10}}}
    assert diagonal(layers) == pytest.approx([20 / 11, 5.5])

    x, y = np.meshgrid(np.arange(5) / 4, np.arange(5) / 4)
    squares = [5 * j + i + np.array([0, 1, 6, 5]) for i in range(4) for j in range(4) if (i, j) != (1, 1)]
    meshio.write_points_cells(tmp_path / "hole.vtu", np.c_[x.ravel(), y.ravel(), 0 * x.ravel()], [("quad", squares)])
    holed = {"mesh": {"file": tmp_path / "hole.vtu"}, "diffusion": "2 + sin(2*pi*y)"}
    wanted = driftcell.solve(holed | {"form": "divergence"})
    driftcell.solve(holed, output=tmp_path / "run")
    stored = driftcell.load(tmp_path / "run")
    np.testing.assert_allclose(stored.effective_diffusion, wanted.effective_diffusion)
    np.testing.assert_allclose(stored.current([[0.6, 0.1]]), wanted.current([[0.6, 0.1]]), atol=1e-12)


def test_a_noise_among_materials_leaves_the_form_open():
    mesh = {"image": [[1, 2], [1, 2]]}
    assert refusal({"mesh": mesh, "materials": {1: {"noise": 1}, 2: {"noise": 3}}}).startswith("form: is missing")
    assert not refusal({"mesh": mesh, "materials": {1: {"noise": 1}, 2: "solid"}})


def test_the_advised_cell_fits_any_sum_of_waves():
    rng = np.random.default_rng(5)
    for _ in range(20):
        unit, (k, m) = rng.choice(["1", "0.7", "pi/3", "2*pi/1.37"]), rng.integers(1, 5, 2)
        wave = f"sin({k}*{unit}*x + 0.3) + 0.5*cos({m}*{unit}*x - y)"
        choices = {"drift": [wave, 0]}, {"diffusion": f"3 + {wave}"}, {"source": [0, wave]}, {"solid": f"{wave} > 1"}
        case = PLANE | rng.choice([*choices, {"potential": wave}])
        sides = re.search(r"'cell: \[(.*)\]' would fit", refusal(case))[1].split(", ")
        assert not refusal(case | {"cell": sides})


@pytest.mark.parametrize("cell", [1, "pi", 6.28, 6.283185, ["2*pi", 3]])
def test_the_period_is_named_as_a_user_would_write_it(cell):
    assert "'cell: [2*pi, 2*pi]'" in refusal(EDDIES | {"cell": cell})
    assert "'cell: [2*pi, 2*pi]'" in refusal(PLANE | {"cell": cell, "potential": "cos(x) + cos(y)"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift": ["pi*sin(pi*x)", 0]}, "period 2 in y1"),
        ({"potential": "sin(pi*x)"}, "period 2 in y1"),
        ({"potential": "sign(cos(pi*x))"}, "period 2 in y1"),
        ({"drift": ["sin(pi*x)*sin(pi*y)", 0]}, "'cell: [2, 2]'"),
        ({"drift": ["where(x < 0.5, sin(y), 0)", 0]}, "period 2*pi in y2"),
        ({"drift": ["sign(sin(y))", 0]}, "period 2*pi in y2"),
        ({"drift": ["mod(y, 0.3) < 0.1", 0]}, "period 0.3 in y2"),
        ({"diffusion": "1 + mod(floor(3*x), 2)"}, "period 0.666666666667 in y1"),
        ({"drift": ["y/3 - floor(y/3)", 0]}, "period 3 in y2"),
        ({"drift": ["sin(2*pi*y) + sin(sqrt(8)*pi*y)", 0]}, "share no multiple"),
        ({"drift": ["sin(6.28*y)", 0]}, "write 2*pi there"),
        ({"solid": "abs(y - 0.5) > 0.3", "drift": ["sin(pi*x)", 0]}, "period 2 in y1"),
        ({"cell": [[1, 0], [0.5, 1]], "drift": ["sin(2*pi*x)", 0]}, "does not fit the lattice"),
        ({"drift": lambda x, y: [np.sin(y), 0]}, "period 2*pi in y2"),
        ({"drift": lambda x, y: [np.sin(np.pi * x), 0]}, "period 2 in y1"),
        ({"drift": lambda x, y: [np.sin(1.37 * y), 0]}, "jumps across the cell's faces"),
        ({"drift": lambda x, y: [np.sin(np.pi * x) ** 3, 0]}, "period 2 in y1"),
        ({"drift": lambda x, y: [np.sign(np.sin(np.pi * x)), 0]}, "period 2 in y1"),
        ({"diffusion": lambda x, y: 2 + np.sin(0.7 * x)}, "period 20*pi/7 in y1"),
        ({"drift": ["sin(x) + (0.2 < x < 0.5)", 0]}, "no step written there"),
        ({"drift": ["sin(x) + (x < 0.5)", 0]}, "no step written there explains it"),
        ({"diffusion": "2 + exp(-50*(x^2 + y^2)) + (hypot(x - 0.6, y - 0.6) < 0.1)"}, "a cell that starts at 0"),
        ({"drift": ["y - 0.5", 0]}, "write mod(y, 1) in place of y"),
        ({"diffusion": "1 + exp(-50*x^2)"}, "a cell that starts at 0"),
    ],
)
def test_a_formula_for_another_cell_is_refused(keys, words):
    assert words in refusal(PLANE | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"drift": ["abs(sin(pi*y))", "sign(cos(pi*x))*sin(pi*x)"]},
        {"drift": ["sin(pi*x)^2*cos(pi*y)^2", "x*(1 - x)"]},
        {"drift": ["pi*sin(pi*mod(x, 1))", "mod(y, 1)"]},
        {"drift": ["where(y < 0.5, 1, -1)", "exp(-80*(y - 0.4)^2)"]},
        {"drift": ["cos(7*hypot(x - 0.5, y - 0.5))", "x - round(x)"]},
        {"diffusion": "1 + mod(floor(2*x) + floor(2*y), 2)"},
        {"solid": "abs(y - 0.5) > 0.3", "drift": ["cos(pi*(y - 0.5)/0.6) + y", 0]},
        {"diffusion": "1 + x + 9*(hypot(x - 0.5, y - 0.5) < 0.2)"},
        {"drift": ["y - mod(y, 0.25)", 0]},
        {"drift": ["sin(2*pi*x) + (x < 0.5)", "sin(mod(x, 1)) + (x < 0.5)"]},
        {"cell": 6.283185307179, "drift": ["sign(sin(y))", 0]},
        {"drift": lambda x, y: [np.where(y < 0.5, 1.0, -1.0), abs(np.sin(np.pi * x))]},
        {"drift": lambda x, y: [y % 1, x * (1 - x)]},
    ],
)
def test_a_formula_that_repeats_or_says_where_it_jumps_is_taken(keys):
    assert not refusal(PLANE | keys)


@pytest.mark.parametrize("slant", [0.5, -0.3])
def test_the_cures_for_an_oblique_cell_work(slant):
    lattice = PLANE | {"cell": [[1, 0], [slant, "sqrt(3)/2"]]}
    centre = re.search(r"that of the cell, \((.*?), (.*?)\)", refusal(lattice | {"solid": "hypot(x, y) < 0.3"}))
    assert not refusal(lattice | {"solid": f"hypot(x - {centre[1]}, y - {centre[2]}) < 0.3"})
    cure = re.search(r"'(k\d): (.*)' and write .* and (.*) in place of y", refusal(lattice | {"drift": ["sin(y)", 0]}))
    assert not refusal(lattice | {"parameters": {cure[1]: cure[2]}, "drift": [f"sin({cure[3]})", 0]})


def test_closed_forms_of_what_only_just_repeats():
    line = {"dimension": 1, "form": "divergence", "mesh": {"resolution": 1024}}
    assert diagonal(line | {"diffusion": "1/(1 + abs(sin(pi*x)))"}) == pytest.approx([1 / (1 + 2 / np.pi)], rel=1e-5)
    assert diagonal(line | {"diffusion": "1 + x"}) == pytest.approx([1 / np.log(2)], rel=1e-5)
    whole_wave = driftcell.solve(line | {"cell": 2, "diffusion": 1, "drift": "pi*sin(pi*x)"})
    assert whole_wave.effective_diffusion[0, 0] == pytest.approx(1 / i0(1) ** 2, rel=1e-5)
    assert abs(whole_wave.effective_drift[0]) < 1e-9


def test_a_material_must_fit_only_the_faces_that_it_joins():
    image = np.zeros((8, 8), np.uint8)
    image[2:6, 2:6] = 1
    wave, plain = {"diffusion": "2 + sin(5*x)"}, {"diffusion": 1}

    def refused(outside, inside, **mesh):
        return bool(refusal({"mesh": {"image": image, "spacing": 1 / 8, **mesh}, "materials": {0: outside, 1: inside}}))

    assert not refused(plain, wave) and not refused("solid", wave)
    assert refused(wave, wave) and refused(wave, plain) and refused(wave, "solid")
    assert not refused(wave, plain, ends="fixed") and not refused(wave, plain, mirror=True)
    assert refused(wave, plain, mirror=[False, True])


def test_a_formula_must_fit_only_the_faces_that_a_mesh_joins(tmp_path):
    x, y = np.meshgrid(np.arange(5) / 4 * np.float32(2 * np.pi), np.arange(5) / 4)
    squares = [5 * j + i + np.array([0, 1, 6, 5]) for i in range(4) for j in range(4)]
    nodes, labels = np.c_[x.ravel(), y.ravel(), 0 * x.ravel()], {"label": [np.repeat([0, 1, 1, 0], 4)]}
    meshio.write_points_cells(tmp_path / "strip.vtu", nodes, [("quad", squares)], cell_data=labels)

    def driven(drift):
        materials = {0: {"diffusion": 1, "drift": drift}, 1: "solid"}
        return refusal({"mesh": {"file": tmp_path / "strip.vtu"}, "materials": materials})

    assert not driven([0, "sin(x)"])  # though the side is a period only in single precision
    assert "does not fit the mesh" in driven([0, "sin(x/2)"]) and "does not fit the mesh" in driven([0, "sin(y)"])
    labels["label"] = [np.repeat([1, 0, 0, 1], 4)]
    meshio.write_points_cells(tmp_path / "strip.vtu", nodes, [("quad", squares)], cell_data=labels)
    assert not driven([0, "sin(x/2)"])


def test_the_formulas_of_the_macroscopic_box_need_not_repeat():
    assert not refusal(PLANE | {"macro": {"load": "sin(pi*x)", "boundary": "x^2 + y^2 < 0.16"}})


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_ball_is_refused_exactly_if_a_face_cuts_it(dimension):
    rng = np.random.default_rng(dimension)
    for trial in range(12):
        centre, radius = rng.uniform(0.1, 0.9, dimension), rng.uniform(0.08, 0.25)
        overhang = radius - min(centre.min(), 1 - centre.max())
        if abs(overhang) < 0.005:
            continue

        def ball(coordinates, centre=centre, radius=radius):
            return " + ".join(f"({x} - {c})^2" for x, c in zip(coordinates, centre, strict=False)) + f" < {radius}^2"

        def function(points, centre=centre, radius=radius):
            return np.linalg.norm(points - centre, axis=1) < radius

        written = [{"solid": ball("xyz")}, {"diffusion": f"where({ball('xyz')}, 5, 1)"}, {"solid": function}]
        case = PLANE | {"dimension": dimension}
        assert ("a curved shape ends at a face" in refusal(case | written[trial % 3])) == (overhang > 0)
        if trial < 4:
            wrapped = [f"(mod({x} - {c} + 0.5, 1) - 0.5 + {c})" for x, c in zip("xyz", centre, strict=False)]
            assert not refusal(case | {"solid": ball(wrapped)})


@pytest.mark.parametrize(
    ("keys", "is_cut"),
    [
        ({"solid": "x^2 + y^2 < 0.16"}, True),
        ({"solid": "x^2 + y^2 > 0.16"}, True),
        ({"potential": "3*(hypot(x - 0.5, y) < 0.3)"}, True),
        ({"solid": "hypot(x, y) < 0.2 or hypot(x - 1, y) < 0.2"}, True),
        ({"solid": "hypot(x - 0.5, y - 0.5) < 0.1 or y > 0.6 + 0.3*x^2"}, True),
        ({"solid": "(x - 0.5)^2 + y^2 < 0.25"}, True),
        ({"solid": "x^4 + y^4 < 0.01"}, True),
        ({"solid": lambda x, y: np.hypot(x, y) < 0.02}, True),
        ({"diffusion": "1 + 1e6*(hypot(x - 0.6, y - 0.6) < 0.1) + (x^2 + y^2 < 0.16)"}, True),
        ({"solid": "y < x*(1 - x)"}, False),
        ({"solid": "y < 0.3 + 2*x^2*(1 - x)"}, False),
        ({"solid": "(x < 0.5 and y < 0.3) or hypot(x - 0.2, y - 0.3) < 0.15"}, False),
        ({"solid": "mod(x, 1)^2 + mod(y, 1)^2 < 0.16"}, False),
        ({"solid": "x^2 + y^2 < 0.16 and x > 0 and y > 0"}, False),
        ({"solid": "hypot(min(x, 1 - x), min(y, 1 - y)) < 0.3"}, False),
        ({"solid": " or ".join(f"hypot(x - {a}, y - {b}) < 0.3" for a in (0, 1) for b in (0, 1))}, False),
        ({"diffusion": "where(hypot(x - 0.5, y - 0.5) < 0.6, 5, 1)"}, False),
        ({"diffusion": "where(hypot(x - 0.5, y - 0.5) < 0.5, 5, 1)"}, False),
        ({"solid": "y < 0.3 + 0.2*sin(2*pi*x)"}, False),
        ({"solid": "y < 0.1 + x*(1 - x)"}, False),
        ({"solid": "x + y < 0.6"}, False),
        ({"solid": "x < 0.5 and y < 0.5"}, False),
        ({"dimension": 3, "solid": "hypot(x - 0.5, y - 0.5) < 0.3 and z < 0.5"}, False),
    ],
)
def test_only_a_curved_shape_that_does_not_come_back_is_refused(keys, is_cut):
    message = refusal(PLANE | keys)
    assert "a curved shape ends at a face" in message if is_cut else not message


@pytest.mark.parametrize(
    ("potential", "formula"),
    [
        ("3*(x < 0.5)", lambda x: 3 * (x < 0.5)),
        ("where(x > 0.75, 2, 0) + cos(2*pi*x)", lambda x: 2 * (x > 0.75) + np.cos(2 * np.pi * x)),
        ("2*sign(sin(2*pi*x))", lambda x: 2 * np.sign(0.5 - x)),
        ("3*mod(x, 1)", lambda x: 3 * x),
        ("floor(x) - x", lambda x: -x),
        ("3*(x < 0.25) + (x - 0.5)^2", lambda x: 3 * (x < 0.25) + (x - 0.5) ** 2),
        ("where(x < 0.5, 2 - x, 0)", lambda x: (2 - x) * (x < 0.5)),
        (lambda x: np.where(x < 0.5, 3, 0), lambda x: 3 * (x < 0.5)),
    ],
)
def test_a_step_of_the_potential_may_lie_on_a_face(potential, formula):
    V = formula((np.arange(2**14) + 0.5) / 2**14)
    exact = 1 / (np.exp(V).mean() * np.exp(-V).mean())  # Lifson and Jackson
    for options in ({"resolution": 1024}, {"tolerance": 1e-6}):
        result = driftcell.solve({"dimension": 1, "diffusion": 1, "potential": potential}, **options)
        assert result.effective_diffusion[0, 0] == pytest.approx(exact, rel=max(result.error_estimate, 1e-8))
        assert result.error_estimate < 1e-4 and not result.warnings


@pytest.mark.parametrize(
    "potential",
    [
        "-x",
        "3*(x < 0.5) - x",
        "where(x < 0.5, 3 - x, -x)",
        "-floor(4*x)",
        "where(x < 2, -x, 0)",
        "3*(y < 0.5) - x",
        "tanh(20*(x - 0.5))",
        lambda x, y: 3 * (x < 0.5) - x,
    ],
)
def test_a_tilt_is_refused_whatever_steps_it_has(potential):
    assert "it is a sawtooth" in refusal(PLANE | {"potential": potential})


def test_the_command_refuses_in_one_line_on_any_number_of_ranks(tmp_path):
    (tmp_path / "case.yaml").write_text("dimension: 1\ndiffusion: 1\ndrift: [pi*sin(pi*x)]\n")
    done = command("run", "case.yaml", ranks=3, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("it does not repeat with the cell") == 1
    assert not (tmp_path / "out").exists()


def test_python_is_warned_of_a_doubt_and_the_repr_shows_it(tmp_path):
    with pytest.warns(driftcell.AccuracyWarning) as caught:
        result = driftcell.solve(EDDIES | {"cell": "2*pi", "diffusion": 0.01}, resolution=8, output=tmp_path)
    assert {found.filename for found in caught} == {__file__}
    assert result.warnings[0] in repr(result)
    assert repr(driftcell.load(tmp_path)) == repr(result)


def test_what_leaves_the_number_alone_is_no_accuracy_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = driftcell.solve(EDDIES | {"cell": "2*pi", "petsc": {"ksp_rtoll": 1}}, resolution=48)
    assert len(result.warnings) == 1
    assert "warning" not in repr(result)


@pytest.mark.parametrize("name", ["run", "check"])
def test_the_question_is_printed_with_the_answer(tmp_path, name):
    words = name, INPUT / "cellular-2d.yaml", "--set", "D=0.25", "--resolution", 32
    table = command(*words, cwd=tmp_path).stdout
    for line in (r"Equation +A : D\^2 u .*nondivergence", r"Cell +2\*pi x 2\*pi", r"Parameters +D = 0\.25"):
        assert re.search(line, table)
    assert json.loads(command(*words, "--json", cwd=tmp_path).stdout)["form"] == "nondivergence"


@pytest.mark.parametrize("path", sorted(INPUT.glob("*.yaml")), ids=lambda path: path.stem)
def test_our_examples_solve_with_no_warning(path):
    assert driftcell.solve(path, fields=False).warnings == []


def test_our_examples_state_their_form():
    for path in [*INPUT.glob("*.yaml"), ROOT / "app/driftcell_cli/example.yaml"]:
        assert "form" in driftcell.Case.from_file(path).to_mapping(), path
