"""A small program beside the ranks of one host, which ends them once they wait for a host that has gone silent.

MPI waits for ever for a host that resets no connection. A thread could not watch, since PETSc keeps Python's lock
while it waits. Nor could a limit on the time of a step, which may rightly be hours. So the watchdogs of the hosts send
each other a datagram at each beat. This file runs as a script, with the standard library alone.
"""

from __future__ import annotations

import json
import os
import select
import signal
import socket
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_BEATS = 40  # in the time for which a host may be silent
_LAUNCHERS = (b"mpirun", b"mpiexec", b"mpiexec.hydra", b"orterun", b"prterun")

# Each number has the open file of that process's status. This fails once it is gone, even if another gets the number.
Processes = dict[int, int]


def watch(line: socket.socket, timeout: float, own: dict[str, Any], peers: list[dict[str, Any]]) -> None:
    """A host has a `name`, its `addresses` and `port`, the `word` that it sends, and its `ranks`."""
    ranks, launcher = _followed(own["ranks"]), _launcher()
    names = {host["word"]: host["name"] for host in (own, *peers)}
    # Beats are counted, and not seconds, since this process may be suspended too. A host that was never heard is
    # not counted at all, as a firewall may be in the way.
    missed: Counter[str] = Counter()
    while states := _states(ranks):
        is_sound = len(states) == len(ranks) and "T" not in states.values()
        if is_sound:
            _send(line, own["word"], peers)
        if set(states.values()) != {"T"}:  # or else the job is suspended, and none of these ranks waits
            missed.update({own["word"], *missed})
        if is_sound:
            missed[own["word"]] = 0
        for word in _heard(line, timeout / _BEATS):
            if word in names:
                missed[word] = 0
        if silent := [names[word] for word, count in missed.items() if count >= _BEATS]:
            _tell(f"the host {silent[0]} has not answered for {timeout:g} s, so the run ends on {own['name']}")
            _kill(ranks)
            time.sleep(timeout / 10)
            _kill(launcher)  # it would wait for the silent host to confirm the end
            return


def _followed(pids: list[int]) -> Processes:
    return {pid: os.open(f"/proc/{pid}/stat", os.O_RDONLY) for pid in pids}


def _states(processes: Processes) -> dict[int, str]:
    """The kernel's letter for each that is alive. It is T for one that is stopped, though not by a debugger."""
    states = {}
    for pid, status in processes.items():
        with suppress(ProcessLookupError):
            states[pid] = os.pread(status, 512, 0).rpartition(b")")[2].split()[0].decode()
    return {pid: state for pid, state in states.items() if state != "Z"}


def _launcher() -> Processes:
    """The mpirun that has started these ranks, if it is on this host."""
    pid = os.getppid()
    with suppress(OSError):
        while pid > 1:
            name, _, rest = Path(f"/proc/{pid}/stat").read_bytes().partition(b"(")[2].rpartition(b")")
            if name in _LAUNCHERS:
                return _followed([pid])
            pid = int(rest.split()[1])
    return {}


def _send(line: socket.socket, word: str, peers: list[dict[str, Any]]) -> None:
    for peer in peers:
        for address in peer["addresses"]:
            with suppress(OSError):  # not every network joins all the hosts
                line.sendto(word.encode(), (address, peer["port"]))


def _heard(line: socket.socket, seconds: float) -> Iterator[str]:
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        line.settimeout(left)
        with suppress(OSError):
            yield line.recv(64).decode(errors="replace")


def _tell(cause: str) -> None:
    """The log may be on the very host that is silent, so this does not wait for it."""
    advice = "Its checkpoints are kept: run again with --resume. For more patience, set DRIFTCELL_HOST_TIMEOUT."
    with suppress(OSError):
        if select.select([], [sys.stderr], [], 1)[1]:
            print(f"driftcell: error: {cause}. {advice}", file=sys.stderr, flush=True)


def _kill(processes: Processes) -> None:
    for pid in _states(processes):
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    # SLURM sends its signals to every process of a job.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    watch(socket.socket(fileno=int(sys.argv[1])), **json.load(sys.stdin))
