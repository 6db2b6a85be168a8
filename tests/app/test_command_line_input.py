"""Options as they are typed, `driftcell init`, and how a refusal reaches the user."""

import re

import pytest

from driftcell import Case, InputError
from driftcell_cli.arguments import parse, read_case
from support import INPUT, command, run

CASE = str(INPUT / "cellular-2d.yaml")


@pytest.mark.parametrize(
    "words",
    [
        "run CASE --resolution 8,12 --set D=1/4 --method cordes -ksp_rtol 1e-9 -ksp_monitor",
        "-ksp_rtol=1e-9 run --resolution=8x12 --set=D=¼ --method Cordes -ksp_monitor CASE",
        "run CASE –resolution 8×12 —set D=9 --set D=0.25 −−method CORDES –ksp_rtol 1e-9 −ksp_monitor",
    ],
)
def test_options_as_they_are_typed(words):
    arguments = parse([CASE if word == "CASE" else word for word in words.split()])
    case = read_case(arguments).spec
    assert (case.mesh.resolution, case.method, case.constants.number("D", "D")) == ((8, 12), "cordes", 0.25)
    assert arguments.petsc == ["-ksp_rtol", "1e-9", "-ksp_monitor"]


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--resolutoin 8", "Did you mean '--resolution'"),
        ("-resolution 8", "Did you mean '--resolution'"),
        ("--ksp_monitor", "one dash: -ksp_monitor"),
        ("--method regulr", "Did you mean 'regular'"),
        ("--resolution 2", "at least 3"),
        ("--resolution 8,8,8", "list of 2"),
        ("--set d=1", "Did you mean 'D'"),
        ("--set speed=1", "It has: D"),
        ("-o out", "Did you mean '--output' or"),
        ("-n 4", "mpirun -n N driftcell run"),
        ("--refine 1", "for a uniform grid"),
        ("--set D", "NAME=VALUE"),
        ("--set D=1,U=2", "Repeat it"),
        ("--set D=0,5", "Write 0.5"),
        ("--set D=D/2", "refers to itself"),
    ],
)
def test_a_bad_option_shows_its_cure(words, advice):
    with pytest.raises(InputError, match=re.escape(advice)) as caught:
        read_case(parse(["run", CASE, *words.split()]))
    assert "line" not in str(caught.value).removeprefix(CASE)


@pytest.mark.parametrize(("words", "advice"), [([], "init"), (["rnu"], "'run'"), (["a.yaml"], "driftcell run a.yaml")])
def test_a_bad_command_shows_its_cure(words, advice):
    with pytest.raises(InputError, match=advice):
        parse(words)


def test_init_writes_a_case_that_runs_and_overwrites_nothing(tmp_path):
    assert command("init", "my case", cwd=tmp_path).returncode == 0
    path = tmp_path / "my case.yaml"
    # An incompressible flow can only add to the diffusion D = 0.5.
    assert run(path, tmp_path / "out", "--resolution", 16, "--no-estimate")["effective_diffusion"][0][0] > 0.6
    uncommented = re.sub(r"(?m)^# (?=\w+:)", "", path.read_text()).replace("\ndiffusion:", "\n#")
    path.write_text(uncommented)
    assert {"noise", "potential", "form", "method", "petsc"} < set(Case.from_file(path).to_mapping())
    assert command("init", path).returncode == 2
    assert path.read_text() == uncommented


@pytest.mark.parametrize(
    ("verb", "ranks", "line", "message"),
    [
        ("run", 3, "noise: [[1, 1], [1, 1 + (x < 0.9)]]", r"line 2: noise: .* not positive definite at y = \(0\.9"),
        (
            "run",
            3,
            "diffusion: [[1, x > 0.8 and y > 0.8], [0, 2]]\nform: nondivergence",
            r"line 2: diffusion: is not symmetric at y = \(0\.[89]",
        ),
        ("run", 2, "diffusion: 2pi", r"line 2: diffusion: .* '2\*pi'"),
        ("check", 1, "diffusion: 1\nmacro: {lod: 1}", "line 3: macro: unknown key 'lod'. Did you mean 'load'"),
        ("run", 1, "diffusion: 1\nmesh: {resolution: 1e7}", "too large"),
    ],
)
def test_a_refusal_is_one_message_and_status_2(tmp_path, verb, ranks, line, message):
    (tmp_path / "case.yaml").write_text(f"dimension: 2\n{line}\n")
    done = command(verb, "case.yaml", ranks=ranks, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(f"driftcell: error: .*{message}.*\n", done.stderr)
