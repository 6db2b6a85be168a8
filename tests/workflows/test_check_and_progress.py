"""driftcell check, the limits of size, and progress."""

import json
import os
import pty
import subprocess
import sys

import pytest

import driftcell
from support import ENVIRONMENT, INPUT, command, execute, relative_error, script


def checked(name, *words):
    done = command("check", INPUT / f"{name}.yaml", "--json", *words)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_check_gives_the_scheme_its_reason_and_delta():
    found = checked("paper-b")
    assert found["method"] == "cordes" and "jumps" in found["method_reason"]
    assert found["cordes_delta"] == driftcell.solve(INPUT / "paper-b.yaml", estimate=False).cordes_delta
    assert (found["vertices"], found["suggested_ranks"], found["warnings"]) == (64**2, 1, [])
    table = command("check", INPUT / "paper-a.yaml", ranks=3).stdout
    assert table.count("regular (the diffusion is continuous") == 1 and "on 3 ranks" in table


def test_check_sizes_up_a_case_that_cannot_run_here():
    found = checked("smooth-3d", "--resolution", 4096)
    assert 500 < found["memory_bytes"] / 4096**3 < 2000
    assert 3e4 < 4096**3 / found["suggested_ranks"] < 5e5
    assert "would not run here" in found["warnings"][0]


def test_a_mesh_beyond_the_memory_or_the_indices_is_refused_before_it_is_built():
    with pytest.raises(driftcell.InputError, match="more memory than a cluster has") as refusal:
        driftcell.solve(INPUT / "smooth-3d.yaml", resolution=20_000)
    from driftcell.parallel.petsc import LARGEST_INDEX

    assert ("--with-64-bit-indices" in str(refusal.value)) == (LARGEST_INDEX < 2**31)


def test_the_looser_tolerance_of_a_large_scan_leaves_its_result_alone(monkeypatch):
    case = driftcell.Case.from_file(INPUT / "grains-3d.yaml").to_mapping()
    case |= {"mesh": {"image": INPUT / "grains-3d.tiff"}, "petsc": "-pc_type mg"}  # on the assembled matrix
    tight = driftcell.solve(case, estimate=False)
    monkeypatch.setattr("driftcell.mesh.image.block._SCAN_VOXELS", 1000)
    loose = driftcell.solve(case, estimate=False)
    assert loose.solves[1]["iterations"] < tight.solves[1]["iterations"]
    assert relative_error(loose.upper_bound, tight.upper_bound) < 1e-8
    assert loose.warnings == tight.warnings


WITHOUT_DELAY = """
import driftcell_cli.progress
from driftcell_cli.main import main
driftcell_cli.progress._QUIET_START = 0
raise SystemExit(main())
"""


def test_progress_is_plain_lines_from_one_rank_in_a_log(tmp_path):
    words = [sys.executable, "-c", WITHOUT_DELAY, "run", INPUT / "paper-a.yaml", "--no-estimate", "--output", tmp_path]
    log = execute(words, ranks=2).stderr
    assert log.count("corrector_2 solved in") == 1 and "|" not in log


def test_progress_is_a_bar_on_a_terminal(tmp_path):
    words = [sys.executable, "-c", WITHOUT_DELAY, "run", INPUT / "paper-a.yaml", "--no-estimate", "--output", tmp_path]
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen(words, env=ENVIRONMENT, stdout=subprocess.DEVNULL, stderr=terminal) as process:
        os.close(terminal)
        try:
            while text := os.read(screen, 4096):
                shown += text
        except OSError:  # the process has closed its end
            pass
    os.close(screen)
    assert process.returncode == 0
    assert b"100%|" in shown and b"\n" not in shown


NEAR_THE_LIMIT = """
import json, resource, sys
from driftcell import Case, InputError, check
from driftcell.parallel.runtime import start
comm = start(None)
from driftcell.discrete.problem import Problem

def barrier(height):
    return Case(dimension=2, diffusion=1, potential=f"{height}*cos(2*pi*x)", mesh={"resolution": 1500})

low, high = (check(barrier(height))["memory_bytes"] for height in (1, 12))
resource.setrlimit(resource.RLIMIT_AS, ((low + high) // 2, resource.getrlimit(resource.RLIMIT_AS)[1]))
refusals = []
for height in (1, 12):
    problem = Problem.prepare(barrier(height).spec, comm)
    try:
        refusals.append(problem.discretisation.require_room(problem.geometry))
    except InputError as error:
        refusals.append(str(error))
print(json.dumps([high / low, *refusals]))
"""


def test_a_run_counts_the_memory_of_iterative_refinement_as_check_does():
    ratio, low, high = script(NEAR_THE_LIMIT)
    assert ratio > 2
    assert low is None
    assert "is too large: it needs about" in high
