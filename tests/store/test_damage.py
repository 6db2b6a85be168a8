"""Kills, damaged checkpoints and a full disk."""

import contextlib
import json
import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import h5py
import pytest

import driftcell
from store.runs import (
    METHODS,
    case_file,
    checkpoint,
    children,
    restored,
    snapshot,
    solve,
    started,
    uninterrupted,
    wait_for,
)
from support import COMMAND, execute, relative_error, script


@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path):
    """With a checkpoint at every iteration, many of the kills fall in the middle of a write."""
    case, chance, unfinished = case_file(tmp_path), random.Random(3), 0
    for kill in range(20):
        output, method, ranks = tmp_path / str(kill), METHODS[kill % 2], 2 if kill % 7 == 0 else 1
        moment = chance.choice([entry["name"] for entry in uninterrupted(method).solves])
        words = ["--method", method, "--no-estimate", "--output", output, "--checkpoint-interval", 0]
        with started("run", case, *words, ranks=ranks) as process:
            wait_for(lambda: checkpoint(output, moment) or (output / "fields.h5").exists(), process)  # noqa: B023
            time.sleep(chance.uniform(0, 0.03))
            for victim in children(process) if ranks > 1 else [process.pid] * (process.poll() is None):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(victim, signal.SIGKILL)
        unfinished += not (output / "result.json").exists()
        result = solve(output, method=method, resume=True)
        assert relative_error(result.effective_diffusion, uninterrupted(method).effective_diffusion) < 1e-7
        assert result.warnings == uninterrupted(method).warnings  # no file was damaged
        assert restored(result)["measure"] or moment == "measure"
        assert not list(output.rglob("*.h5.*.partial"))
    assert unfinished


def test_any_changed_byte_and_any_truncation_is_noticed(tmp_path):
    solve(tmp_path, fields=False)
    path = checkpoint(tmp_path, "corrector_1")
    good, chance = path.read_bytes(), random.Random(1)
    places = [0, *(chance.randrange(len(good)) for _ in range(12)), *(len(good) - k for k in (1, 10, 14, 20, 30))]
    spoiled = [good[:k] + bytes([good[k] ^ 1]) + good[k + 1 :] for k in places]
    for content in (*spoiled, b"", good[:7], good[: len(good) // 2], good[:-1], good + b"\0", good[1:]):
        path.write_bytes(content)
        result = solve(tmp_path, resume=True, fields=False)
        assert [name for name, was in restored(result).items() if not was] == ["corrector_1"]
        assert sum(path.name in warning and "damaged" in warning for warning in result.warnings) == 1
        assert relative_error(result.effective_diffusion, uninterrupted().effective_diffusion) < 1e-7
    assert all(restored(solve(tmp_path, resume=True)).values())


def test_a_value_edited_through_hdf5_is_noticed(tmp_path):
    solve(tmp_path, fields=False)
    with h5py.File(checkpoint(tmp_path, "measure"), "r+") as file:
        file["values"][5] += 1e-14  # too little for the residual to show
    result = solve(tmp_path, resume=True)
    assert not restored(result)["measure"] and "damaged" in result.warnings[0]


ON_RANKS = """
import json, resource, sys
from mpi4py import MPI
import driftcell

case, output, limit = sys.argv[1:]
driftcell.solve(case, estimate=False)
if MPI.COMM_WORLD.rank == 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), resource.RLIM_INFINITY))
try:
    outcome = driftcell.solve(case, output=output, resume=True, estimate=False), None
except driftcell.SolveError as error:
    outcome = error.result, str(error)
seen = MPI.COMM_WORLD.gather([outcome[0].to_dict(), outcome[0].density([[0.3, 0.4]])[0], outcome[1]])
if seen:
    print(json.dumps(seen))
"""


def test_damage_and_a_full_disk_that_only_one_rank_meets(tmp_path):
    output = tmp_path / "out"
    solve(output)
    solve(tmp_path / "bare", fields=False)
    path = Path(shutil.copy(checkpoint(tmp_path / "bare", "measure"), output / "checkpoints"))
    with h5py.File(path) as file:
        place = file["values"].id.get_offset() + 100
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    before = {name: (output / name).read_bytes() for name in ("result.json", "fields.h5")}

    for report, density, message in script(ON_RANKS, case_file(tmp_path), output, 1000, ranks=2):
        assert relative_error(report["effective_diffusion"], uninterrupted().effective_diffusion) < 1e-7
        assert density == pytest.approx(uninterrupted().density([[0.3, 0.4]])[0], rel=1e-6)
        assert "damaged" in report["warnings"][0] and "could not be written" in report["warnings"][1]
        assert "could not be written" in message
    assert before == {name: (output / name).read_bytes() for name in before}
    assert not list(output.rglob("*.partial"))


LIMITED = """
import resource, sys
from mpi4py import MPI  # first, since its shared memory may be in files
from driftcell_cli.main import main

resource.setrlimit(resource.RLIMIT_FSIZE, (1024 * int(sys.argv.pop(1)), resource.RLIM_INFINITY))
sys.exit(main())
"""


def limited(kilobytes, *words):
    """A limit on the size of files is a full disk that needs no privileges."""
    return execute([sys.executable, "-c", LIMITED, kilobytes, *words])


def test_the_numbers_are_printed_when_the_disk_fills(tmp_path):
    output = tmp_path / "out"
    done = limited(32, "run", case_file(tmp_path), "--output", output, "--no-estimate", "--json")
    assert done.returncode == 3 and "could not be written" in done.stderr and "Traceback" not in done.stderr
    assert relative_error(json.loads(done.stdout)["effective_diffusion"], uninterrupted().effective_diffusion) < 1e-12
    assert [path.name for path in output.iterdir()] == ["checkpoints"]
    assert all(restored(solve(output, resume=True)).values())


def test_a_stop_without_its_checkpoint_is_not_status_75(tmp_path):
    done = limited(1, "run", case_file(tmp_path), "--output", tmp_path / "out", "--wall-time", "0.001")
    assert done.returncode == 3 and "checkpoint could not be written" in done.stderr


def test_a_log_on_a_full_disk_does_not_change_the_status(tmp_path):
    words = ["run", case_file(tmp_path), "--output", tmp_path / "out", "--wall-time", "0.001"]
    assert execute(["bash", "-c", 'exec "$@" 2>/dev/full', "-", COMMAND, *words]).returncode == 75


def test_a_later_format_is_refused_and_kept(tmp_path):
    from driftcell.store.checksums import Checksums

    solve(tmp_path, fields=False)
    path = checkpoint(tmp_path, "measure")
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = 2
    with path.open("r+b") as file:
        Checksums.append(file, [])
    before = snapshot(tmp_path)
    with pytest.raises(driftcell.InputError, match="format version 2"):
        solve(tmp_path, resume=True)
    assert snapshot(tmp_path) == before
