"""What differs once the ranks are on several hosts: each has its own files and variables, and any may go silent."""

from __future__ import annotations

import fcntl
import hashlib
import json
import math
import os
import socket
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from mpi4py import MPI

from driftcell.base.errors import InputError
from driftcell.parallel.collective import on_first_rank, together

_TIMEOUT = "DRIFTCELL_HOST_TIMEOUT"
_DEFAULT_TIMEOUT = "120"  # seconds
_TIMEOUT_UNDER_SLURM = "600"  # SLURM is to act first, since it requeues the job. It usually gives a node 300 s
_SIOCGIFADDR = 0x8915  # asks Linux for the address of an interface
_ALWAYS_COMPARED = 2**26  # bytes


@contextmanager
def watching_hosts(comm: MPI.Comm) -> Iterator[None]:
    """Collective. Meanwhile a watchdog on each host ends its ranks if another host goes silent."""
    with ExitStack() as stack:
        with _ranks_of_host(comm) as host:
            is_alone = host.size == comm.size
            ranks = host.gather(os.getpid())
        has_proc = os.path.realpath("/proc/self") == f"/proc/{os.getpid()}"  # where a watchdog sees its ranks
        if comm.allreduce(has_proc and not is_alone, MPI.LAND) and (timeout := on_first_rank(comm, _timeout)):
            own = None
            with together(comm):
                if ranks:
                    line = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                    own = _contact(line)
            first, *others = filter(None, comm.allgather(own))
            with together(comm):
                if own:  # the first host hears all the others, and they hear it
                    orders = {"own": own | {"ranks": ranks}, "peers": others if own == first else [first]}
                    stack.enter_context(_watchdog(line, orders | {"timeout": timeout}))
        yield


@contextmanager
def _ranks_of_host(comm: MPI.Comm) -> Iterator[MPI.Comm]:
    """Collective. A container with its own process numbers counts as a host."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    container = os.path.basename(os.path.realpath("/proc/self/ns/pid"))
    host = node.Split(node.allgather(container).index(container))
    node.Free()
    yield host
    host.Free()


def _timeout() -> float:
    text = os.environ.get(_TIMEOUT) or (_TIMEOUT_UNDER_SLURM if "SLURM_JOB_ID" in os.environ else _DEFAULT_TIMEOUT)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise InputError(f"{_TIMEOUT} must be a number of seconds, or 0 to wait for ever, not '{text}'.")


def _contact(line: socket.socket) -> dict[str, Any]:
    """How to reach this host. Its name would not do, since the others need not be able to look that up."""
    line.bind(("", 0))
    addresses = []
    for _, interface in socket.if_nameindex():
        with suppress(OSError):  # it has no address
            answer = fcntl.ioctl(line, _SIOCGIFADDR, os.fsencode(interface).ljust(40, b"\0"))
            addresses.append(socket.inet_ntoa(answer[20:24]))
    return {
        "name": socket.gethostname(),
        "addresses": [address for address in addresses if not address.startswith("127.")],
        "port": line.getsockname()[1],
        "word": uuid.uuid4().hex,
    }


@contextmanager
def _watchdog(line: socket.socket, orders: dict[str, Any]) -> Iterator[None]:
    program = [sys.executable, "-I", "-S", str(Path(__file__).with_name("watchdog.py")), str(line.fileno())]
    # It has its own session, since a launcher kills the whole group of a rank.
    with subprocess.Popen(
        program, stdin=subprocess.PIPE, pass_fds=[line.fileno()], start_new_session=True, text=True
    ) as process:
        try:
            assert process.stdin
            with process.stdin:
                json.dump(orders, process.stdin)
            yield
        finally:
            process.kill()


def share_variable(name: str, comm: MPI.Comm) -> None:
    """Collective. Give all ranks the first one's value, since Open MPI's mpirun passes none on to other hosts."""
    if (value := comm.bcast(os.environ.get(name, ""))) != os.environ.get(name, ""):
        os.environ[name] = value


def require_same_files(paths: list[str], files: Callable[[], Iterable[Path]], comm: MPI.Comm) -> None:
    """Collective. Refuse unless the `files` behind `paths` have the same contents for all ranks.

    Each rank reads only its own part of an image, so ranks with different files would solve a mixture of them.
    """
    with _ranks_of_host(comm) as host:
        looks = host.allgather(paths).index(paths) == host.rank
    if comm.allreduce(int(looks)) == 1:
        return
    with together(comm):
        own = list(files()) if looks else []
        stamps = [_stamp(file) for file in own]
    first_host, first_files, first_stamps = comm.bcast((socket.gethostname(), own, stamps))
    # A large file of a shared file system is not read once more on each host.
    is_large = sum(stamp[0] for stamp in stamps if stamp) > _ALWAYS_COMPARED
    compares = looks and comm.rank > 0 and not (is_large and stamps == first_stamps)
    if not comm.allreduce(int(compares)):
        return
    digests = [_digest(file) for file in own] if compares or comm.rank == 0 else []
    first_digests = comm.bcast(digests)
    with together(comm):
        if compares:
            for ours, theirs, file, first_file in zip_longest(digests, first_digests, own, first_files):
                if ours != theirs:
                    raise _unlike(file or first_file, ours, theirs, first_host)


def _stamp(file: Path) -> tuple[int, ...] | None:
    """It starts with the size. The number of the device is left out, since each client of NFS has its own."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def _digest(file: Path) -> str | None:
    """None if the file cannot be read."""
    if os.path.isdir(file):
        return "a folder"
    digest = hashlib.sha256()
    try:
        with file.open("rb") as stream:
            while piece := stream.read(2**20):
                digest.update(piece)
    except OSError:
        return None
    return digest.hexdigest()


def _unlike(file: Path, ours: str | None, theirs: str | None, first_host: str) -> InputError:
    here = socket.gethostname()
    if ours and theirs:
        cause = f"has other contents on the host {here} than for the first rank, on {first_host}"
    else:
        seeing, blind = (here, first_host) if ours else (first_host, here)
        cause = f"can be read on the host {seeing}, but not on {blind}"
    return InputError(f"the input {file} {cause}. Put the inputs in a folder that all the hosts share.")
