"""Several hosts on this machine, as namespaces that have no names and no way out.

A hub holds the bridge, and the process numbers of all the hosts. Its first process reads a pipe from the test, so
the kernel ends every process, and removes every link and mount, as soon as the test is over or has been killed.
"""

import contextlib
import functools
import os
import re
import shlex
import shutil
import subprocess
import time
from pathlib import Path

from support import ENVIRONMENT

ADDRESSES = {"hub": "10.77.0.1", "ant": "10.77.0.2", "bee": "10.77.0.3", "cat": "10.77.0.4"}
NAMES = ("ant", "bee", "cat")
LOCAL = Path("/run/local")  # each host has its own, and keeps its temporary files there
PATH = os.pathsep.join([ENVIRONMENT["PATH"], "/usr/sbin", "/sbin"])

_OWN = ["--net", "--uts", "--ipc", "--mount", "--time"]
_AT_LOGIN = re.compile(r"(|LD_LIBRARY_|PYTHON)PATH|HOME|TMPDIR|PETSC_(DIR|ARCH)|(OMPI|PRTE|MPIR|OPENBLAS)_.*")
_IS_ROOT = os.geteuid() == 0
_HOST_TABLE = "\n".join(["127.0.0.1 localhost", *(f"{address} {name}" for name, address in ADDRESSES.items())])

_HUB = f"""
mount -t tmpfs tmpfs /run
mkdir {LOCAL}
echo '{_HOST_TABLE}' >/run/hosts
mount --bind /run/hosts /etc/hosts
echo 'nameserver 127.0.0.1' >/run/resolv.conf
[ ! -e /etc/resolv.conf ] || mount --bind /run/resolv.conf /etc/resolv.conf
hostname hub
ip link set dev lo up
ip link add name switch type bridge
ip address add {ADDRESSES["hub"]}/24 dev switch
ip link set dev switch up
"""
_HOST = f"""
hostname {{name}}
mount -t tmpfs tmpfs {LOCAL}
mount -t tmpfs tmpfs /dev/shm
ip link set dev lo up
ip link add name eth0 type veth peer name {{name}} netns 1
ip address add {{address}}/24 dev eth0
ip link set dev eth0 up
nsenter --target 1 --net ip link set dev {{name}} master switch up
echo $$ >/run/{{name}}.pid
"""
# Like ssh, it passes on no variables of the caller, and what it has started outlives it.
_REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
target=$(cat "/run/$1.pid")
shift
exec setsid --fork --wait nsenter --target "$target" {own} env -i {variables} sh -c "$*"
"""


@functools.cache
def missing():
    """Why there can be no hosts here, if there cannot."""
    if absent := [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name, path=PATH)]:
        return f"there is no {', '.join(absent)} to make hosts with; scripts/setup --test installs iproute2"
    try:
        with running_hosts(NAMES[:1]):
            return None
    except OSError as error:
        return f"network namespaces cannot be made here: {error}"


@contextlib.contextmanager
def running_hosts(names=NAMES):
    with contextlib.ExitStack() as stack:
        yield Hosts(names, stack)


class Hosts:
    def __init__(self, names, stack):
        self._stack = stack
        self.environment = {name: value for name, value in ENVIRONMENT.items() if not name.startswith("SLURM")}
        self.environment |= {"PATH": PATH, "TMPDIR": str(LOCAL)}
        self.environment["MPIR_CVAR_CH4_NETMOD"] = "ofi"  # over TCP, conda-forge's MPICH hangs with UCX
        user = [] if _IS_ROOT else ["--user", "--map-root-user"]
        self._first = {"hub": self._hold(["unshare", *user, *_OWN, "--pid", "--mount-proc"], _HUB)}
        for days, name in enumerate(names, 1):
            own = ["unshare", *_OWN, f"--monotonic={86400 * days}"]  # no two hosts have started at the same time
            self._first[name] = self._hold(self.on("hub", *own), _HOST.format(name=name, address=ADDRESSES[name]))
        variables = shlex.join(
            f"{name}={value}" for name, value in self.environment.items() if _AT_LOGIN.fullmatch(name)
        )
        self.file("hub", "/run/rsh").write_text(_REMOTE_SHELL.format(own=shlex.join(_OWN), variables=variables))
        self.file("hub", "/run/rsh").chmod(0o755)
        self.environment |= {"OMPI_MCA_plm_rsh_agent": "/run/rsh", "PRTE_MCA_plm_ssh_agent": "/run/rsh"}
        self.environment |= {"HYDRA_LAUNCHER": "rsh", "HYDRA_LAUNCHER_EXEC": "/run/rsh"}

    def _hold(self, unshare, script):
        """The number of a process that has run `script` in new namespaces, and keeps them."""
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        words = [*unshare, "--fork", "bash", "-ec", f"{script}\necho ready\nread -r"]
        process = subprocess.Popen(words, env=self.environment, text=True, **pipes)
        self._stack.enter_context(process)
        if not process.stdout.readline():
            raise OSError(process.stderr.read().strip())
        pid = process.pid
        while children := Path(f"/proc/{pid}/task/{pid}/children").read_text():
            pid = int(children)
        return pid

    def on(self, name, *words, cwd="/"):
        """The command that runs `words` on a host."""
        user = [] if _IS_ROOT else ["--user", "--preserve-credentials"]
        enter = ["nsenter", f"--target={self._first[name]}", *user, *_OWN, "--pid", "--no-fork"]
        # A shell forks in its place, since nsenter would stay stopped for ever once its child has been frozen.
        return [*enter, "sh", "-c", 'cd "$0" && "$@"; exit', *map(str, [cwd, *words])]

    def call(self, name, *words):
        subprocess.run(self.on(name, *words), env=self.environment, check=True, timeout=60)

    def file(self, name, path):
        """Where the test finds what a host has at `path`."""
        return Path(f"/proc/{self._first[name]}/root{path}")

    def start(self, places, *words, cwd="/", env=None):
        """A live mpirun on the first of `places`, with one rank on each. A host may be listed several times."""
        mpirun = ["mpirun", "-host", ",".join(places), "-n", len(places)]
        return subprocess.Popen(
            self.on(places[0], *mpirun, *words, cwd=cwd),
            env={**self.environment, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def execute(self, places, *words, **options):
        process = self.start(places, *words, **options)
        output, errors = process.communicate(timeout=300)
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    def processes(self, name):
        """The command lines of the live processes of a host, by their numbers."""
        own, found = _namespaces(Path(f"/proc/{self._first[name]}")), {}
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if _namespaces(folder) == own and (words := (folder / "cmdline").read_text()):
                    found[int(folder.name)] = words.split("\0")
        return {pid: words for pid, words in found.items() if pid != self._first[name] and words[0] != "unshare"}

    def signal(self, name, number):
        for pid in self.processes(name):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def unplug(self, name):
        """At the switch, so that the host is told nothing, and no connection is reset."""
        self.call("hub", "ip", "link", "set", "dev", name, "nomaster")

    def plug(self, name):
        self.call("hub", "ip", "link", "set", "dev", name, "master", "switch")


def _namespaces(process):
    return [os.readlink(process / "ns" / kind) for kind in ("net", "pid")]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
