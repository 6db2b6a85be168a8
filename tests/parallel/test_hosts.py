"""Runs under mpirun on several hosts, which talk over TCP and share only some of their folders."""

import json
import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import driftcell
from hosts import LOCAL, NAMES, missing, running_hosts, wait_until
from store.runs import CASE, ENDLESS_CORRECTORS, case_file, checkpoint, restored, solve, uninterrupted, wait_for
from support import COMMAND, INPUT, contents, relative_error

pytestmark = pytest.mark.slow
IMPATIENT = {"DRIFTCELL_HOST_TIMEOUT": "2"}


@pytest.fixture
def hosts():
    if reason := missing():
        pytest.skip(reason)
    with running_hosts() as running:
        yield running


def printed(hosts, places, source, *words, **options):
    done = hosts.execute(places, sys.executable, "-m", "mpi4py", "-c", source, *words, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def scan(path, seed=0, shape=(12, 10, 14)):
    """Saves random labels, and returns their case."""
    np.save(path, np.random.default_rng(seed).choice(3, shape, p=[0.5, 0.3, 0.2]).astype("u1"))
    return scan_case(path)


def scan_case(path):
    materials = {"0": {"diffusion": 1}, "1": {"diffusion": 0.1}, "2": "solid"}
    return {"form": "divergence", "mesh": {"image": str(path), "ends": "periodic", "refine": 0}, "materials": materials}


SOLVING = """
import json, socket, sys
import driftcell
from mpi4py import MPI

for name, case in json.loads(sys.argv[1]).items():
    driftcell.solve(case, output=name)
names = MPI.COMM_WORLD.gather(socket.gethostname())
if names:
    print(json.dumps(names))
"""


@pytest.mark.parametrize("places", [["ant", "bee"], ["ant", "bee", "bee", "cat"]], ids=["two", "three"])
def test_hosts_give_the_numbers_and_the_fields_of_one_rank(hosts, tmp_path, places):
    spectral = {**CASE, "basis": "fourier", "mesh": {"resolution": 25}}
    cases = {"p1": {**CASE, "basis": "p1"}, "scan": scan(tmp_path / "scan.npy"), "spectral": spectral}
    assert printed(hosts, places, SOLVING, json.dumps(cases), cwd=tmp_path) == places
    for name, case in cases.items():
        found, expected = driftcell.load(tmp_path / name), driftcell.solve(case)
        assert found.ranks == len(places)
        assert relative_error(found.effective_diffusion, expected.effective_diffusion) < 1e-7
        assert found.error_estimate == pytest.approx(expected.error_estimate, rel=1e-3, abs=1e-7)
        points = np.random.default_rng(1).random((50, found.dimension)) * found.cell
        assert found.corrector(points) == pytest.approx(expected.corrector(points), abs=1e-4, nan_ok=True)
    assert not [words for name in NAMES for words in hosts.processes(name).values() if "watchdog" in "".join(words)]


MEMORY = """
import json, sys
import driftcell
from mpi4py import MPI

world, case = MPI.COMM_WORLD, driftcell.Case(sys.argv[1])
found = {"all": driftcell.check(case, resolution=8).available_bytes}
ends = world.Split(0 if world.rank != 1 else MPI.UNDEFINED)
if ends:
    found["one on each"] = driftcell.check(case, resolution=8, comm=ends).available_bytes
try:
    driftcell.solve(case, resolution=240)
except driftcell.InputError as error:
    found["refusal"] = str(error)
if world.rank == 0:
    print(json.dumps(found))
"""


def test_hosts_count_their_own_memory_and_their_own_ranks(hosts):
    for name, kilobytes in (("ant", 1_000_000), ("bee", 700_000)):
        hosts.file(name, LOCAL / "meminfo").write_text(f"MemTotal: {kilobytes} kB\n")
        hosts.call(name, "mount", "--bind", LOCAL / "meminfo", "/proc/meminfo")
    found = printed(hosts, ["ant", "ant", "bee"], MEMORY, INPUT / "smooth-3d.yaml")
    assert (found["all"], found["one on each"]) == (3 * 500_000 * 1024, 2 * 700_000 * 1024)
    assert "is too large" in found["refusal"] and "1.54 GB" in found["refusal"]


TRYING = """
import json, sys
import driftcell
from mpi4py import MPI

found = {}
for name, (function, case, keywords) in json.loads(sys.argv[1]).items():
    try:
        found[name] = getattr(driftcell, function)(case, **keywords).report.get("effective_diffusion")
    except driftcell.InputError as error:
        found[name] = str(error)
everywhere = MPI.COMM_WORLD.gather(found)
if everywhere:
    assert all(each == found for each in everywhere), everywhere
    print(json.dumps(found))
"""


def test_hosts_refuse_an_output_folder_that_they_do_not_share(hosts, tmp_path):
    hosts.file("bee", LOCAL / "used").mkdir()
    hosts.file("bee", LOCAL / "used/.driftcell.lock").touch()  # as a killed run leaves it
    hosts.call("bee", "mount", "--bind", "--read-only", tmp_path, tmp_path)
    macro = {**CASE, "drift": [0, 0], "macro": {"resolution": 16}}
    calls = {
        "new": ("solve", CASE, {"output": f"{LOCAL}/new"}),
        "used": ("solve", CASE, {"output": f"{LOCAL}/used"}),
        "read only": ("solve", CASE, {"output": f"{tmp_path}/out"}),
        "macro": ("macro", macro, {"output": f"{LOCAL}/macro"}),
        "sweep": ("sweep", CASE, {"output": f"{LOCAL}/sweep", "vary": {"push": [1, 2]}}),
    }
    for name, message in printed(hosts, ["ant", "bee"], TRYING, json.dumps(calls)).items():
        fault = "cannot write" if name == "read only" else "does not see"
        assert f"the host bee {fault} the files that ant makes there" in message, name
    assert not list(tmp_path.iterdir())
    assert not [path for name in calls for path in hosts.file("ant", LOCAL / name).rglob("*")]


def test_hosts_refuse_inputs_that_differ_and_take_equal_copies(hosts, tmp_path):
    ant, bee = (hosts.file(name, LOCAL) for name in ("ant", "bee"))
    for seed, folder in enumerate((ant, bee)):
        scan(folder / "other.npy", seed)
        scan(folder / "copied.npy")
        (folder / "options").write_text(f"-ksp_rtol 1e-{4 + seed}")
        with (folder / "large.raw").open("wb") as large:  # too large to be compared without a cause
            large.seek(2**27 - 1)
            large.write(bytes([seed]))
        (folder / "slices").mkdir()
        for k in range(4):
            scan(folder / f"slices/{k}.npy", seed * (k == 2), shape=(6, 6))
    scan(ant / "ants.npy")
    scan(bee / "bees.npy")
    shutil.copy(INPUT / "discs-2d.msh", ant)
    discs = {"mesh": {"file": f"{LOCAL}/discs-2d.msh", "refine": 0}, "diffusion": 1}
    cases = {name: scan_case(LOCAL / name) for name in ("other.npy", "copied.npy", "slices", "ants.npy", "bees.npy")}
    cases |= {"options": {**CASE, "petsc": {"options_file": f"{LOCAL}/options"}}, "discs": discs}
    cases["large"] = scan_case(LOCAL / "large.raw")
    cases["large"]["mesh"] |= {"shape": [512] * 3, "dtype": "uint8", "crop": [[0, 4]] * 3}
    found = printed(hosts, ["ant", "bee"], TRYING, json.dumps({name: ("solve", cases[name], {}) for name in cases}))
    differing = {"other.npy": "other.npy", "slices": "slices/2.npy", "options": "options", "large": "large.raw"}
    for name, file in differing.items():
        assert f"{LOCAL / file} has other contents on the host bee" in found[name]
    assert "ants.npy can be read on the host ant, but not on bee" in found["ants.npy"]
    assert "bees.npy can be read on the host bee, but not on ant" in found["bees.npy"]
    assert "discs-2d.msh can be read on the host ant, but not on bee" in found["discs"]
    assert relative_error(found["copied.npy"], driftcell.solve(scan(tmp_path / "a.npy")).effective_diffusion) < 1e-7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ant": {}}, "happened on the host bee, but not on every rank"),
        ({"bee": {}}, "happened on the host ant, but not on every rank"),
        ({"ant": {}, "bee": {"petsc": "-ksp_rtol 1e-3"}}, "petsc: the ranks were given different values"),
    ],
)
def test_hosts_refuse_a_case_file_that_they_do_not_share(hosts, tmp_path, changes, message):
    for name in changes:
        case_file(hosts.file(name, LOCAL), **changes[name])
    done = hosts.execute(["ant", "bee"], COMMAND, "run", LOCAL / "my cell.yaml", "--output", tmp_path / "out")
    assert done.returncode == 2 and done.stderr.count("driftcell: error:") == 1, done.stderr
    assert message in done.stderr and "all the hosts share" in done.stderr and not (tmp_path / "out").exists()


def test_hosts_use_the_first_ones_variable_of_options(hosts, tmp_path):
    """Ranks that took its options for those of the command line would give them precedence, and end earlier."""
    words = [COMMAND, "run", case_file(tmp_path), "--output", tmp_path / "out", "--no-estimate", "-ksp_rtol", "1e-10"]
    done = hosts.execute(["ant", "bee"], *words, env={"PETSC_OPTIONS": "-corrector_ksp_rtol 0.1"})
    assert done.returncode == 0, done.stderr
    assert max(entry["residual"] for entry in driftcell.load(tmp_path / "out").solves) < 1e-10


def test_hosts_refuse_a_timeout_that_is_no_time(hosts, tmp_path):
    done = hosts.execute(["ant", "bee"], COMMAND, "check", case_file(tmp_path), env={"DRIFTCELL_HOST_TIMEOUT": "-1"})
    assert done.returncode == 2 and done.stderr.count("must be a number of seconds") == 1, done.stderr


def ranks_of(hosts, name):
    return [pid for pid, words in hosts.processes(name).items() if "run" in words and "python" in words[0]]


def lose(hosts, name, how):
    if how == "is unplugged":
        hosts.unplug(name)
    elif how == "has a frozen rank":
        os.kill(ranks_of(hosts, name)[0], signal.SIGSTOP)
    else:
        hosts.signal(name, {"is killed": signal.SIGKILL, "freezes": signal.SIGSTOP}[how])


# The command, whose rank on bee stalls at its second write to a file that has the first argument in its path.
STALLING = """
import pathlib, socket, sys, time
from driftcell_cli.main import main

part, writes = sys.argv.pop(1), []
def stall(event, arguments):
    if event == "open" and part in (path := str(arguments[0])) and ".partial" in path and socket.gethostname() == "bee":
        writes.append(path)
        if len(writes) == 2:
            pathlib.Path("stalled").touch()
            time.sleep(1000)
sys.addaudithook(stall)
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("how", "writing"),
    [
        ("is killed", None),
        ("is unplugged", None),
        ("has a frozen rank", None),
        ("freezes", "corrector"),
        ("is killed", "fields.h5"),
    ],
)
def test_hosts_that_die_leave_no_rank_waiting_and_lose_no_checkpoint(hosts, tmp_path, how, writing):
    output, places = tmp_path / "out", list(NAMES if how == "is unplugged" else NAMES[:2])
    words = ["run", case_file(tmp_path), "--output", output, "--no-estimate"]
    words += ["--checkpoint-interval", "0"] * (writing == "corrector") + ENDLESS_CORRECTORS.split() * (not writing)
    program = [sys.executable, "-c", STALLING, writing] if writing else [COMMAND]
    process = hosts.start(places, *program, *words, cwd=tmp_path, env=IMPATIENT)
    wait_for(lambda: (tmp_path / "stalled").exists() if writing else checkpoint(output, "source"), process)
    saved = {path: path.read_bytes() for path in output.glob("checkpoints/*.h5")}
    assert len(saved) >= 2 + bool(writing) and all(ranks_of(hosts, name) for name in places)

    lose(hosts, "bee", how)
    assert process.wait(120) != 0
    if how == "freezes":
        assert ranks_of(hosts, "bee")
        hosts.signal("bee", signal.SIGCONT)
    wait_until(lambda: not any(ranks_of(hosts, name) for name in places))
    for name in places:
        hosts.signal(name, signal.SIGKILL)  # the launcher's helpers, which hold its pipes
    assert how == "is killed" or "the host bee has not answered for 2 s" in process.communicate()[1]

    assert saved == {path: path.read_bytes() for path in output.glob("checkpoints/*.h5")}
    assert not (output / "result.json").exists() and not (output / "fields.h5").exists()
    result = solve(output, resume=True)
    assert list(restored(result).values()) == [True, True, *[writing == "fields.h5"] * 2]
    assert relative_error(result.effective_diffusion, uninterrupted().effective_diffusion) < 1e-7
    assert result.warnings == uninterrupted().warnings and not list(output.rglob("*.partial"))


def test_hosts_outlive_the_first_one_whose_lock_stays(hosts, tmp_path, monkeypatch):
    monkeypatch.setattr("driftcell.store.folder._ORPHAN_SECONDS", 0.05)
    output = tmp_path / "out"
    words = ["run", case_file(tmp_path), "--output", output, *ENDLESS_CORRECTORS.split()]
    process = hosts.start(["ant", "bee"], COMMAND, *words, env=IMPATIENT)
    wait_for(lambda: checkpoint(output, "source"), process)
    lose(hosts, "ant", "freezes")
    wait_until(lambda: not ranks_of(hosts, "bee"))
    with pytest.raises(driftcell.InputError, match=r"has died, remove .*\.driftcell\.lock"):
        solve(output, resume=True)
    (output / ".driftcell.lock").unlink()
    assert list(restored(solve(output, resume=True)).values()) == [True, True, False, False]
    finished = contents(output)
    hosts.signal("ant", signal.SIGCONT)
    assert process.wait(120) != 0
    wait_until(lambda: not ranks_of(hosts, "ant"))
    assert contents(output) == finished


def test_hosts_outlast_a_suspension_and_a_short_fault_of_the_network(hosts, tmp_path):
    output, stop, places = tmp_path / "out", tmp_path / "stop", ["ant", "bee"]
    words = ["run", case_file(tmp_path), "--output", output, "--stop-file", stop, *ENDLESS_CORRECTORS.split()]
    process = hosts.start(places, COMMAND, *words, env=IMPATIENT)
    wait_for(lambda: checkpoint(output, "source"), process)
    for number, seconds in ((signal.SIGSTOP, 2.5), (signal.SIGCONT, 0.1)):
        for pid in [pid for name in places for pid in ranks_of(hosts, name)]:
            os.kill(pid, number)
        time.sleep(seconds)
    hosts.unplug("bee")
    time.sleep(0.2)
    hosts.plug("bee")
    stop.touch()
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 75 and "stopped on the stop file" in errors, errors
