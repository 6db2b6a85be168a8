"""Case files as they are typed and saved: the same coefficients as a clean one, or a message with the line."""

import json

import numpy as np
import pytest

from driftcell import Case, InputError
from driftcell.formulas.expression import entries, evaluate
from support import INPUT, model_of

POINTS = np.random.default_rng(2).random((9, 2))
X, Y = POINTS.T
CLEAN = """\
# Müller's cell, 5 µm
dimension: 2
parameters:
  D: 0.5
  k: 2*pi
form: divergence
diffusion:
  - [2, D]
  - [D, 3]
drift: [sin(k*y), -1]
mesh:
  resolution: 10
"""
JSON = {
    "dimension": 2,
    "parameters": {"D": 0.5, "k": "2*π"},
    "form": "divergence",
    "diffusion": [[2, "D"], ["D", 3]],
    "drift": ["sin(k*y)", -1],
    "mesh": {"resolution": [10, 10]},
    "potential": None,
}


@pytest.fixture
def read(tmp_path):
    def read(contents, name="case.yaml"):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return Case.from_file(tmp_path / name)

    return read


def sampled(case):
    """The entries of A, then of b, at POINTS."""
    material = model_of(case).material(0)
    return evaluate([*entries(material.diffusion), *material.drift], POINTS[:, : case.spec.mesh.unit_cell.dimension]).T


SAVED = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "shift-jis": ("# 拡散係数の表\n" + CLEAN.partition("\n")[2]).encode("shift-jis"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs after colons": CLEAN.replace(": ", ":\t"),
    "tabs on lines without a key": CLEAN.replace("\n", "\r\n\t\r\n\t# a comment\r\n"),
    "curly quotes in a string": f'description: "the “soft” case"\n{CLEAN}',
    "curly quotes": CLEAN.replace("2*pi", "“2*pi”").replace("divergence", "‘divergence’"),
    "letter case": CLEAN.replace("dimension", "DIMENSION")
    .replace("form: divergence", "Form: Divergence")
    .replace("mesh:\n  r", "Mesh:\n  R"),
    "markers": f"---\n{CLEAN}...\n",
    "full width": CLEAN.replace("divergence", "ｄｉｖｅｒｇｅｎｃｅ"),
    "last marker": f"{CLEAN}---\n",
    "octal": CLEAN.replace("resolution: 10", "resolution: 010"),
    "exponents": CLEAN.replace("0.5", "5e-1").replace("10", "1e+1"),
    "tight list": CLEAN.replace("[2, D]", "[2,D]").replace("resolution: 10", "resolution: [10,10]"),
    "split call": CLEAN.replace("-1]", "where(x < 2, max(-1, -1, -3), 7)]"),
    "split call in braces": CLEAN.replace("\n  D: 0.5\n  k: 2*pi", " {D: where(1 > 0, 0.5, 0.5), k: 2*pi}"),
    "alias": CLEAN.replace("[2, D]", "[2, &d D]").replace("[D, 3]", "[*d, 3]"),
    "empty section": CLEAN + "petsc:\n  # ksp_monitor:\n",
    "json": json.dumps(JSON),
    "tight json": json.dumps(JSON, separators=(",", ":")),
    "json with tabs": json.dumps(JSON, indent="\t", ensure_ascii=False).encode("utf-16"),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_same_case_however_it_is_saved(read, way):
    case = read(SAVED[way])
    for built in (case, Case(json.loads(json.dumps(case.to_mapping())))):
        want = np.broadcast_arrays(2, 0.5, 0.5, 3, np.sin(2 * np.pi * Y), -1)
        np.testing.assert_allclose(sampled(built), want)
        assert built.spec.mesh.resolution == (10, 10)
        assert model_of(built).divergence_form


@pytest.mark.parametrize(
    "name",
    "y n on no null true lambda gamma beta E I N S e if None sign min α λ σ_0 D₀ µ".split(),  # noqa: SIM905
)
def test_any_name_can_be_a_parameter(read, name):
    case = read(f"dimension: 1\nparameters: {{{name}: 3, other: 2*{name}}}\ndiffusion: other + {name}")
    assert sampled(case)[0, 0] == 9
    assert sampled(case.with_parameters({name: 1}))[0, 0] == 3
    assert name in case.to_mapping()["parameters"]


def test_parameters_keep_their_case_but_not_their_typography(read):
    case = read("dimension: 1\nparameters: {D: 1, d: 10, \u00b5: 100}\ndiffusion: D + d + \u03bc")
    assert sampled(case)[0, 0] == 111
    assert sampled(case.with_parameters({"\u03bc": 200}))[0, 0] == 211
    with pytest.raises(InputError, match=r"no parameter 'DD'.*Did you mean 'D'"):
        case.with_parameters(DD=1)


def test_labels_and_paths_stay_as_written(read):
    case = read(
        "Form: DIVERGENCE\nMesh: {Image: My Scan.TIF, Mirror: [Yes, off]}\n"
        "Materials:\n  Fibre: &a {Noise: 2, DRIFT: [1, 0]}\n  010: Solid\n  no: {<<: *a, Noise: 4}\n"
    )
    assert case.to_mapping() == {
        "form": "divergence",
        "mesh": {"image": "My Scan.TIF", "mirror": ["true", "false"]},
        "materials": {
            "Fibre": {"noise": "2", "drift": ["1", "0"]},
            "010": "solid",
            "no": {"noise": "4", "drift": ["1", "0"]},
        },
    }


@pytest.mark.parametrize(
    ("lines", "line", "words"),
    [
        ("mesh:\n\tresolution: 8", 3, "plain spaces"),
        ("mesh:\n\u00a0\u00a0diffusion: 8", 3, "plain spaces"),
        ("diffusion:\u00a01\ndrift: [0, 0]", 2, "plain spaces"),
        ("// exported\ndiffusion: 1", 2, "starts with #"),
        ("diffusion: 1\ndiffusion: 2", 3, "'diffusion' is given twice, first on line 2"),
        ("diffusion: 1\nDiffusion: 2", 3, "'Diffusion' is given twice"),
        ("parameters: {D: 1, D: 2}", 2, "parameters: the key 'D' is given twice"),
        ("diffusion: 1\ndrfit: [1, 0]", 3, "unknown key 'drfit'. Did you mean 'drift'?"),
        ("diffusion: 1\nmesh:\n  resolutoin: 8", 4, "Did you mean 'resolution'?"),
        ("diffusion: 1\nmesh:\nresolution: 8", 4, "belongs under mesh"),
        ("diffusion: 1\nmesh: 8", 3, "{resolution: N}"),
        ("diffusion: 1\nmesh: {file: a.msh, resolution: 8}", 3, "does not go with 'file'"),
        ("diffusion: 1\nmacro:\n  Load: 1\n  epsilom: 1", 5, "macro: unknown key 'epsilom'. Did you mean 'epsilon'?"),
        ("diffusion: 1\nmethod: cordez", 3, "Did you mean 'cordes'?"),
        ("diffusion:\n  - [1, 0]\n  - [0, 2pi]", 4, "diffusion[2][2]: in the formula '2pi', a * is missing"),
        ("diffusion: 1:30", 2, "diffusion: in the formula '1:30'"),
        ("diffusion:", 2, "diffusion: has no value"),
        ("diffusion: 1\ndrift: [1, 2, 3]", 3, "drift: expected a list of 2"),
        ("diffusion: 1\ndrift: 1", 3, "drift: expected a list of 2"),
        ("diffusion: [[1, 0], 1]", 2, "diffusion[2]: expected a list of 2"),
        ("diffusion: 1\ncell: [1, 0]", 3, "cell: must be positive"),
        ("diffusion: 1\nmesh: {resolution: 8.5}", 3, "mesh.resolution: must be a whole number"),
        ("diffusion: 1\nmesh: {resolution: 1e300}", 3, "too large"),
        ("diffusion: 1\nmesh: {resolution: 8x8}", 3, "[a, b] for a value per axis"),
        ("diffusion: [sin(x, 1]", 2, "diffusion[1]: a parenthesis"),
        ("parameters: {a: sin(x, b: 1}", 2, "parameters.a: a parenthesis"),
        ("diffusion: 0,5", 2, "Write 0.5"),
        ("diffusion: 1\ndrift: 0,5", 3, "Write 0.5"),
        ("diffusion: [1,5, 2]", 2, "Write 1.5"),
        ("diffusion: [1,5,2,5]", 2, "decimal comma"),
        ("diffusion: [1,05]", 2, "Write 1.05"),
        ("diffusion: [1,5; 2,5]", 2, "decimal"),
        ("noise: [[1,5,0], [0,1,5]]", 2, "Write 1.5"),
        ("parameters: {D: 0,5}", 2, "parameters.D: '0,5'"),
        ("parameters: {D: 1,5e-3, k: 1}", 2, "parameters.D: '1,5e-3'"),
        ("diffusion: 1\nmacro: {epsilon: [1,5]}", 3, "Write 1.5"),
        ("diffusion: 1\npetsc:\n  ksp_rtol: 1,5e-8", 3, "Write 1.5e-8"),
        (
            "parameters:\n  a: 1\n  b: b + 1",
            4,
            "parameters.b: in the formula 'b + 1', the parameter 'b' refers to itself",
        ),
        ("parameters:\n  a: e\n  e: 1", 3, "'e' is defined only later"),
        ("parameters:\n  y: 1", 3, "cannot define 'y'"),
        ("parameters:\n  2a: 1", 3, "not a name"),
        ("parameters: {D:0.5}", 2, "space after the colon"),
        ("diffusion:1\ndrift: [0, 0]", 2, "space after the colon"),
        ("diffusion = 1\ndrift: [0, 0]", 2, "with a colon"),
        ("drift: [0, 0\ndiffusion: 1", 2, "brackets"),
        ("diffusion: 1\npotential: - cos(x)", 3, "in quotes"),
        ("diffusion: 1\n---\ndiffusion: 2", 4, "second document"),
        ("diffusion: !!python/object/apply:os.getpid []", 2, "not allowed"),
        ("diffusion: &a [*a]", 2, "alias"),
        ("? [a]\n: 1", 2, "a key is a name"),
        ("diffusion: 1\nnoise: 1", 3, "not both"),
        ("noise: [[1], [2]]", 2, "noise in every direction"),
        ("noise: [[1, 0, 0], [2, 1]]", 2, "equally long"),
        ("diffusion: 1\npetsc: ksp_monitor", 3, "one dash"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, lines, line, words):
    with pytest.raises(InputError, match=rf"case\.yaml, line {line}: ") as caught:
        read(f"dimension: 2\n{lines}\n")
    assert words in str(caught.value)


def test_a_code_page_is_not_guessed_outside_comments(read):
    with pytest.raises(InputError, match=r"line 2: diffusion: .* UTF-8"):
        read("dimension: 1\ndiffusion: 2×x²\n".encode("cp1252"))


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("", "empty"),
        ("# nothing\n", "empty"),
        ("- 1\n", "expected keys"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08\0\x04", "not a text file"),
        ("#" * 1_000_001, "1,000,000 bytes"),
        ("drift: " + "[" * 100_000, "nest(ed 20 deep|ing depth)"),  # a newer libyaml stops first
        ("drift: " + "[" * 30 + "]" * 30, "nested 20 deep"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60)), "aliases expanded"),
        (f"a: &a {'x+' * 40_000}1\nb: [{'*a, ' * 50}]", "aliases expanded"),
    ],
    ids=["empty", "comment", "list", "binary", "size", "unclosed", "nesting", "aliases", "long aliases"],
)
def test_limits(read, contents, words):
    with pytest.raises(InputError, match=rf"case\.yaml.*{words}"):
        read(contents)


def test_parameters_do_not_multiply_the_work(monkeypatch):
    parameters = {"p0": "x"} | {f"p{k + 1}": f"(p{k} + p{k})/2" for k in range(1500)}
    keys = {"dimension": 1, "parameters": parameters, "diffusion": "1 + p1500"}
    np.testing.assert_allclose(sampled(Case(keys))[0], 1 + X)
    monkeypatch.setattr("driftcell.base.limits.OPERATIONS", 2000)
    with pytest.raises(InputError, match="2,000 operations"):
        Case(keys)


def test_a_file_that_cannot_be_read(tmp_path):
    for path in (tmp_path, tmp_path / "missing.yaml"):
        with pytest.raises(InputError, match="cannot read the case file"):
            Case.from_file(path)


@pytest.mark.parametrize(
    ("noise", "sigma"),
    [(3, [[3, 0], [0, 3]]), ([1, -2], [[1, 0], [0, -2]]), ([[1, 2], [0, 3]], None), ([[1, 2, 3], [4, 0, -1]], None)],
)
def test_noise_gives_half_its_square(noise, sigma):
    sigma = np.array(sigma or noise)
    np.testing.assert_allclose(sampled(Case(dimension=2, noise=noise))[:4, 0], (sigma @ sigma.T / 2).ravel())


@pytest.mark.parametrize(
    ("petsc", "words"),
    [
        ("{KSP_RTOL: 1e−10, PC_Type: GAMG}", "-ksp_rtol 1e-10 -pc_type gamg"),
        (
            "{ksp_monitor: true, ksp_view: no, ksp_converged_reason: null, pc_gamg_repartition: false}",
            "-ksp_monitor -ksp_converged_reason -pc_gamg_repartition false",
        ),
        ("–log_view :Log.txt -pc_gamg_threshold -1", "-log_view :Log.txt -pc_gamg_threshold -1"),
        ("[-ksp_type bcgs, -ksp_monitor]", "-ksp_type bcgs -ksp_monitor"),
    ],
)
def test_petsc_options(read, petsc, words):
    assert read(f"{CLEAN}petsc: {petsc}").spec.petsc == tuple(words.split())


@pytest.mark.parametrize(
    "options",
    [
        "-pc_type python",
        "-measure_pc_python_type a.B",
        "-ksp_monitor_python a.py",
        "-dll_append a.so",
        "-ksp_view :a.gz",
        "-log_view :a;b",
    ],
)
def test_a_case_cannot_have_petsc_run_code(read, tmp_path, options):
    (tmp_path / "solver.opts").write_text(f"# (a comment)\n{options}\n")
    for given in (options, "-options_file solver.opts"):
        with pytest.raises(InputError, match=r"petsc: .* run code"):
            read(f"{CLEAN}petsc: {given}")


@pytest.mark.parametrize("path", sorted(INPUT.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_survives_json(path, monkeypatch):
    monkeypatch.chdir(path.parent)  # the paths of a mapping start from the working folder
    keys = Case.from_file(path).to_mapping()
    assert Case(json.loads(json.dumps(keys))).to_mapping() == keys
