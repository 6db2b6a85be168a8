"""Signals, launchers, and errors that only one rank meets."""

import argparse
import os
import signal
import sys

import h5py
import pytest

import driftcell
from driftcell_cli.solving import duration
from store.runs import (
    CASE,
    ENDLESS_CORRECTORS,
    case_file,
    checkpoint,
    children,
    solve,
    started,
    uninterrupted,
    wait_for,
)
from support import command, execute, relative_error


@pytest.mark.parametrize(
    ("number", "ranks", "receiver"),
    [
        (signal.SIGTERM, 1, "launcher"),
        (signal.SIGUSR1, 2, "launcher"),
        (signal.SIGUSR1, 3, "last rank"),
        (signal.SIGTERM, 2, "all ranks"),
    ],
)
def test_a_signal_gives_a_checkpoint_and_status_75(tmp_path, number, ranks, receiver):
    output, endless = tmp_path / "out", ENDLESS_CORRECTORS.split()
    words = ["--output", output, "--no-estimate", *endless, "-corrector_ksp_monitor", f":{tmp_path}/log"]
    with started("run", case_file(tmp_path), *words, ranks=ranks) as process:
        wait_for(lambda: (tmp_path / "log").exists() and (tmp_path / "log").read_text().count("\n") > 3, process)
        assert not checkpoint(output, "corrector_1")
        targets = {"launcher": [process.pid], "last rank": children(process)[-1:], "all ranks": children(process)}
        for target in targets[receiver]:
            os.kill(target, number)
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 75 and errors.count(f"stopped on {number.name}") == 1, errors
    with h5py.File(checkpoint(output, "corrector_1")) as file:
        assert file.attrs["iterations"] > 1 and file["values"][...].any()
    result = solve(output, resume=True)
    assert relative_error(result.effective_diffusion, uninterrupted().effective_diffusion) < 1e-7


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_stop_file_gives_a_checkpoint_and_status_75(tmp_path, ranks):
    output, stop, log = tmp_path / "out", tmp_path / "please stop", tmp_path / "log"
    words = ["run", case_file(tmp_path), "--output", output, "--no-estimate", "--resume"]
    words += ["--stop-file", tmp_path / "never", "--stop-file", stop]
    with started(*words, *ENDLESS_CORRECTORS.split(), "-corrector_ksp_monitor", f":{log}", ranks=ranks) as process:
        wait_for(lambda: log.exists() and log.read_text().count("\n") > 3, process)
        stop.touch()
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 75 and errors.count(f"stopped on the stop file {stop}") == 1, errors
    with h5py.File(checkpoint(output, "corrector_1")) as file:
        assert file.attrs["iterations"] > 1
    again = command(*words)
    assert again.returncode == 75 and "until it is removed" in again.stderr
    stop.unlink()
    assert command(*words).returncode == 0
    assert relative_error(driftcell.load(output).effective_diffusion, uninterrupted().effective_diffusion) < 1e-7


def test_a_stop_file_stops_a_sweep_between_its_points(tmp_path):
    stop = tmp_path / "out/push=1/point.json"  # which appears as the first point ends
    words = ["--vary", "push=1,2", "--output", tmp_path / "out", "--no-estimate", "--stop-file", stop]
    done = command("sweep", case_file(tmp_path), *words, ranks=2)
    assert done.returncode == 75 and done.stderr.count("stopped on the stop file") == 1, done.stderr
    assert (tmp_path / "out/push=1/result.json").exists() and not list(tmp_path.glob("out/push=2/**/*.h5"))


def test_a_folder_is_refused_as_a_stop_file(tmp_path):
    done = command("run", case_file(tmp_path), "--stop-file", tmp_path, cwd=tmp_path)
    assert done.returncode == 2 and "is a folder" in done.stderr


def test_a_signal_during_start_up_gives_status_75(tmp_path):
    """The case comes through a pipe, so the signal arrives while it is being read, before MPI starts."""
    os.mkfifo(tmp_path / "pipe.yaml")
    with started("run", tmp_path / "pipe.yaml", "--output", tmp_path / "out") as process:
        with (tmp_path / "pipe.yaml").open("w") as pipe:
            process.send_signal(signal.SIGUSR1)
            pipe.write(case_file(tmp_path).read_text())
        assert process.wait(timeout=120) == 75


def test_the_library_leaves_signals_to_its_caller(tmp_path):
    handlers = []

    def drift(points):
        handlers.append(signal.getsignal(signal.SIGTERM))
        return 0 * points

    before = signal.getsignal(signal.SIGTERM)
    solve(tmp_path, {"drift": drift})
    assert set(handlers) == {before}


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1e-3", 0.001), ("5s", 5), ("30m", 1800), ("2min", 120), ("1.5h", 5400), ("1-02:03:04", 93784)],
)
def test_times(text, seconds):
    assert duration(text) == seconds


@pytest.mark.parametrize("text", ["", "h", "soon", "10:30", "1:75:00"])
def test_unclear_times_are_refused(text):
    with pytest.raises(argparse.ArgumentTypeError):
        duration(text)


@pytest.mark.parametrize("variables", [{"PMI_SIZE": "4", "PMI_RANK": "0"}, {"SLURM_STEP_NUM_TASKS": "4"}])
def test_a_launcher_of_another_mpi_is_refused(tmp_path, variables):
    done = command("run", case_file(tmp_path), "--output", tmp_path / "out", env=variables)
    assert done.returncode == 2 and "another MPI" in done.stderr and "4 processes" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4"},  # the batch shell
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"},  # an interactive shell
        {"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"},  # mpirun -n 1 inside a step
    ],
)
def test_one_process_in_a_larger_job_is_not_mistaken_for_that(monkeypatch, variables):
    expected = uninterrupted().effective_diffusion  # MPI starts before the variables are set
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert relative_error(solve(None).effective_diffusion, expected) < 1e-12


FAULTY_RANK = """
import sys
from driftcell_cli import console, launch, progress
from driftcell_cli.main import main

def fault(*_):
    if not console.is_first_rank():
        raise ZeroDivisionError("on one rank only")

setattr(progress.Progress, sys.argv.pop(1), fault)
launch._PATIENCE = float(sys.argv.pop(1))
sys.exit(main())
"""


@pytest.mark.parametrize(("where", "patience"), [("step", 0.1), ("iteration", 100)])
def test_an_unexpected_error_on_one_rank_ends_all_with_one_message(tmp_path, where, patience):
    words = [where, patience, "run", case_file(tmp_path), "--output", tmp_path / "out"]
    done = execute([sys.executable, "-c", FAULTY_RANK, *words], ranks=2, timeout=120)
    assert done.returncode == 1 and done.stdout == ""
    assert done.stderr.count("driftcell: error") == 1 and "on one rank only" in done.stderr
    assert solve(tmp_path / "out", resume=True).resolution == CASE["mesh"]["resolution"]
