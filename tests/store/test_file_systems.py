"""What clusters' file systems do: no locks, locks of dead nodes, and writes that a crash loses."""

import errno
import fcntl
import os
import shutil
import threading
import time
from pathlib import Path

import pytest

import driftcell
from store.runs import CASE, case_file, solve, uninterrupted
from support import COMMAND, execute, script


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, errno.EPERM])
def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    assert [found["code"] for found in solve(tmp_path, {"form": "nondivergence"}).diagnostics] == ["no_locks"]


@pytest.mark.parametrize("number", [errno.EWOULDBLOCK, errno.EACCES])
def test_a_held_lock_is_not_taken_for_that(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    monkeypatch.setattr("driftcell.results.writing.destination._TURN_SECONDS", 0.05)
    with pytest.raises(driftcell.InputError, match="in use by another run"):
        solve(tmp_path)


@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_hdf5_needs_no_locks_either(tmp_path):
    without_locks = ["strace", "-f", "-o", os.devnull, "-e", "trace=flock", "-e", "inject=flock:error=524"]
    if execute([*without_locks, "true"]).returncode:
        pytest.skip("processes cannot be traced here")
    solve(tmp_path)
    for words in (
        ["run", case_file(tmp_path), "--output", tmp_path, "--resume", "--no-estimate"],
        ["export", tmp_path, tmp_path / "copy.xdmf"],
    ):
        done = execute([*without_locks, COMMAND, *words])
        assert done.returncode == 0 and ("no locks" in done.stderr) == (words[0] == "run"), done.stderr


def test_only_a_requeued_job_waits_for_the_lock_of_a_dead_node(tmp_path, monkeypatch):
    expected = uninterrupted().effective_diffusion
    monkeypatch.setattr("driftcell.store.folder._ORPHAN_SECONDS", 0.05)
    with (tmp_path / ".driftcell.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        monkeypatch.setenv("SLURM_RESTART_COUNT", "0")
        with pytest.raises(driftcell.InputError, match="in use by another run"):
            solve(tmp_path, resume=True)
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        began = time.monotonic()
        threading.Timer(1, lock.close).start()  # the lease ends
        assert solve(tmp_path, resume=True).effective_diffusion == pytest.approx(expected)
        assert time.monotonic() - began > 1


@pytest.mark.parametrize("workflow", [driftcell.solve, driftcell.macro])
def test_a_result_reaches_the_disk_after_all_that_it_vouches_for(tmp_path, monkeypatch, workflow):
    fsync, replace, synced, named, pending = os.fsync, os.replace, set(), [], []

    def noting_sync(descriptor):
        fsync(descriptor)
        synced.add(path := Path(os.readlink(f"/proc/self/fd/{descriptor}")))
        if path == tmp_path:
            pending.clear()

    def noting_replace(source, target):
        if target.parent == tmp_path:
            named.append((target.name, source in synced and not pending))
            pending.append(target)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", noting_sync)
    monkeypatch.setattr(os, "replace", noting_replace)
    workflow({**CASE, "drift": [0, 0], "macro": {"resolution": 16}}, output=tmp_path)
    assert [name for name, _ in named[:2]] == [".driftcell-manifest.json", "fields.h5"]
    assert named[-1][0] == "result.json" and not pending
    assert all(in_order for _, in_order in named), named


def test_a_disk_that_cannot_sync_is_used_and_one_that_fails_to_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    assert solve(tmp_path / "a").to_dict() == driftcell.load(tmp_path / "a").to_dict()
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(driftcell.SolveError, match="could not be written"):
        solve(tmp_path / "b")
    assert not (tmp_path / "b/result.json").exists()


MAPPED = """
import json, sys
import numpy
from driftcell_cli.main import main
maps, memmap = [], numpy.memmap
numpy.memmap = lambda path, *rest: maps.append(str(path)) or memmap(path, *rest)
print(json.dumps([main(), maps]))
"""


def test_the_command_does_not_map_the_fields(tmp_path):
    assert script(MAPPED, "run", case_file(tmp_path), "--output", tmp_path, "--no-estimate") == [0, []]


def test_a_result_in_python_outlives_its_folder(tmp_path):
    result = solve(tmp_path / "out")
    solve(tmp_path / "out", {"parameters": {"push": 2}}, overwrite=True)
    shutil.rmtree(tmp_path / "out")
    assert result.density([[0.3, 0.4]]) == pytest.approx(uninterrupted().density([[0.3, 0.4]]))
