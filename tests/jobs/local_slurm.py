"""A private SLURM: with one node on loopback, or with a node on each of the tests' own hosts."""

import contextlib
import functools
import getpass
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from hosts import ADDRESSES, LOCAL, NAMES, PATH
from support import ENVIRONMENT

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "scontrol", "squeue", "scancel", "sinfo")

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={controller}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
TmpFS={home}
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=60
ReturnToService=2
{nodes}
PartitionName=other Nodes=ALL Default=YES State=UP
PartitionName=cells Nodes=ALL State=UP
"""


def missing():
    """Why SLURM cannot run here, if it cannot."""
    absent = [name for name in PROGRAMS if not shutil.which(name, path=PATH)]
    return f"SLURM is not installed (no {', '.join(absent)}); scripts/setup --slurm installs it" if absent else None


class Slurm:
    def __init__(self, home, logs, enter=None):
        """`enter` makes a command run beside the controller, if that is on another host."""
        self.logs, self._enter = logs, enter
        # Nothing of a real cluster, if the tests run on one, may reach this one.
        own = {name: value for name, value in ENVIRONMENT.items() if not re.match("SLURM|SBATCH|SRUN|SQUEUE", name)}
        self.environment = {**own, "PATH": PATH, "SLURM_CONF": str(home / "slurm.conf")}

    def call(self, *words, cwd=None):
        if self._enter:
            words = self._enter(*words, cwd=cwd or "/")
        done = subprocess.run(
            list(map(str, words)), env=self.environment, cwd=cwd, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self.call("scontrol", "show", "job", number)))

    def wait(self, condition, seconds=240):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "".join(log.read_text()[-2000:] for log in self.logs if log.exists())
            time.sleep(0.1)

    def wait_until_idle(self):
        self.wait(lambda: not self.call("squeue", "-h").strip())

    def cancel_all(self):
        self.call("scancel", "--user", getpass.getuser())
        self.wait_until_idle()

    def restart_requeued(self, number, *changes):
        """Without the two minutes that a requeued job waits."""
        self.wait(lambda: self.job(number)["JobState"] in ("PENDING", "FAILED", "COMPLETED"))
        job = self.job(number)
        assert (job["JobState"], job["Restarts"]) == ("PENDING", "1")
        time.sleep(1.1)  # a credential from the second in which the last was revoked is refused
        self.call("scontrol", "update", f"jobid={number}", "starttime=now", *changes)


@contextlib.contextmanager
def running_slurm():
    with contextlib.ExitStack() as stack:
        # Not pytest's folder: the path of a socket must be short.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        node = "NodeName=localhost NodeAddr=127.0.0.1 CPUs=12 RealMemory=16000"
        _furnish(home, os.urandom(128), home=home, controller="localhost(127.0.0.1)", nodes=node, ports=_free_ports())
        slurm = Slurm(home, [home / "slurmctld.log", home / "slurmd.log"])
        for daemon, *words in (_munged(home), ["slurmctld"], ["slurmd", "-N", "localhost"]):
            stack.callback(_stop, home / f"{daemon}.pid")
            slurm.call(daemon, *words)
            slurm.wait((home / f"{daemon}.pid").exists, 60)
        slurm.wait(lambda: slurm.call("sinfo", "-h", "-o", "%t").strip() == "idle", 60)
        stack.callback(slurm.cancel_all)
        yield slurm


def slurm_on(hosts):
    """The hub is the controller. The daemons end with the hosts, and keep their files in each host's own folder."""
    nodes = [f"NodeName={name} NodeAddr={ADDRESSES[name]} CPUs=2 RealMemory=16000" for name in NAMES]
    settings = {"home": LOCAL, "controller": f"hub({ADDRESSES['hub']})", "ports": (6817, 6818)}
    settings["nodes"] = "\n".join([*nodes, "KillWait=2"])  # srun waits that long for a node that is silent
    names, key = ["hub", *NAMES], os.urandom(128)
    logs = [hosts.file(name, LOCAL / ("slurmctld.log" if name == "hub" else "slurmd.log")) for name in names]
    slurm = Slurm(LOCAL, logs, functools.partial(hosts.on, "hub"))
    slurm.environment["TMPDIR"] = str(LOCAL)
    for name in names:
        _furnish(hosts.file(name, LOCAL), key, **settings)
        for words in (_munged(LOCAL), ["slurmctld" if name == "hub" else "slurmd"]):
            subprocess.run(hosts.on(name, *words), env=slurm.environment, check=True, timeout=60)
        if name == "hub":
            slurm.wait(hosts.file(name, LOCAL / "slurmctld.pid").exists, 60)
    slurm.wait(lambda: slurm.call("sinfo", "-h", "-o", "%t").strip() == "idle", 60)
    return slurm


def _furnish(folder, key, **settings):
    """Write what the daemons need in `folder`, which they know as `home`."""
    folder.chmod(0o711)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(key)
    (folder / "slurm.conf").write_text(CONFIGURATION.format(user=getpass.getuser(), **settings))


def _munged(home):
    files = {"socket": "munge.socket", "key-file": "munge.key", "pid-file": "munged.pid"}
    files |= {"log-file": "munged.log", "seed-file": "munge.seed"}
    return ["munged", *(f"--{option}={home / name}" for option, name in files.items())]


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for listener in (first, second):
            listener.bind(("127.0.0.1", 0))
        return [listener.getsockname()[1] for listener in (first, second)]


def _stop(pid_file):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        pid = int(pid_file.read_text())
        os.kill(pid, signal.SIGTERM)
        deadline = time.monotonic() + 20
        while pid_file.exists():  # the last thing that a daemon removes
            if time.monotonic() > deadline:
                os.kill(pid, signal.SIGKILL)
                break
            time.sleep(0.05)
