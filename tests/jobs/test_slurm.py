"""The templates in jobs/, on a real SLURM. Every path has a space in it."""

import csv
import json
import shlex
import shutil

import pytest

from jobs.local_slurm import missing, running_slurm
from store.runs import ENDLESS_CORRECTORS, case_file, checkpoint, uninterrupted
from support import COMMAND, ROOT, relative_error

pytestmark = pytest.mark.skipif(bool(missing()), reason=missing() or "")
SMALL = ["--nodes=1", "--ntasks=2"]


@pytest.fixture(scope="module")
def slurm():
    with running_slurm() as running:
        yield running


class Site:
    """A user's copy of jobs/, with its settings filled in."""

    def __init__(self, slurm, folder):
        self.slurm, self.folder, self.jobs = slurm, folder, folder / "my jobs"
        shutil.copytree(ROOT / "jobs", self.jobs)
        self.case, self.output = case_file(folder), folder / "my results"
        self.set(f"DRIFTCELL={shlex.quote(COMMAND)}; PARTITION=cells")

    def set(self, line):
        with (self.jobs / "site.sh").open("a") as file:
            print(line, file=file)

    def submit(self, template, *words):
        words = [self.jobs / "submit", *SMALL, template, self.case, self.output, *words]
        return self.slurm.call(*words, cwd=self.folder).split()

    def submit_endless(self, template, *words):
        """The correctors do not end until `release`."""
        (self.folder / "my options").write_text(ENDLESS_CORRECTORS.replace(" -", "\n-"))
        return self.submit(template, *words, "--no-estimate", "-options_file", self.folder / "my options")

    def release(self):
        (self.folder / "my options").write_text("")

    def log(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("slurm-*.out")))

    def wait_for(self, folder, name):
        self.slurm.wait(lambda: checkpoint(folder, name) or not self.slurm.call("squeue", "-h").strip())
        assert checkpoint(folder, name), self.log()

    def result(self, name=""):
        self.slurm.wait_until_idle()
        assert (self.output / name / "result.json").exists(), self.log()
        return json.loads((self.output / name / "result.json").read_text())


@pytest.fixture
def site(slurm, tmp_path):
    (tmp_path / "a folder").mkdir()
    yield Site(slurm, tmp_path / "a folder")
    slurm.cancel_all()


def agrees(report, push=1):
    return relative_error(report["effective_diffusion"], uninterrupted(push=push).effective_diffusion) < 1e-7


def test_one_node_by_plain_sbatch(slurm, site):
    words = ["--parsable", *SMALL, site.jobs / "one-node.sbatch", site.case, site.output, "--no-estimate"]
    job = slurm.call("sbatch", *words, cwd=site.folder).strip()
    report = site.result()
    assert agrees(report) and report["ranks"] == 2
    assert slurm.job(job)["ExitCode"] == "0:0" and site.log().count("Effective diffusion") == 1


@pytest.mark.parametrize("launcher", ["srun --mpi=pmix", "mpirun --oversubscribe"])
def test_a_large_job_checkpoints_on_its_signal_and_requeues_itself(slurm, site, launcher):
    site.set(f"LAUNCHER=({launcher})")
    (job,) = site.submit_endless("large-3d")
    site.wait_for(site.output, "source")
    site.release()
    slurm.call("scancel", "--batch", "--signal=USR1", job)  # as --signal=B:USR1 does
    slurm.restart_requeued(job)
    report = site.result()
    assert agrees(report) and report["ranks"] == 2
    assert [entry["restored"] for entry in report["solves"]] == [True, True, False, False]
    assert "stopped on SIGUSR1" in site.log() and "Effective diffusion" in site.log()
    assert (slurm.job(job)["JobState"], slurm.job(job)["Partition"]) == ("COMPLETED", "cells")


def test_a_cancelled_job_checkpoints_and_stays_cancelled(slurm, site):
    (job,) = site.submit_endless("large-3d")
    site.wait_for(site.output, "source")
    slurm.call("scancel", job)
    slurm.wait_until_idle()
    assert (slurm.job(job)["JobState"], slurm.job(job)["Restarts"]) == ("CANCELLED", "0")
    assert "stopped on SIG" in site.log()


def test_a_failed_job_keeps_its_status_and_is_not_requeued(slurm, site):
    (job,) = site.submit("large-3d", "--set", "unknown=1")
    slurm.wait_until_idle()
    assert (slurm.job(job)["ExitCode"], slurm.job(job)["Restarts"]) == ("2:0", "0")


def test_an_array_requeues_one_task_and_gathers_the_table(slurm, site):
    array, gathering = site.submit_endless("array", "push=1,max(0,2)")
    for name in ("push=1", "push=2"):
        site.wait_for(site.output / name, "source")
    site.release()
    for task in (f"{array}_1", f"{array}_0"):  # the last has the number of the whole array
        assert slurm.job(task)["JobState"] == "RUNNING"
        slurm.call("scancel", "--batch", "--signal=USR1", task)
        slurm.restart_requeued(task)
    assert agrees(site.result("push=1")) and agrees(site.result("push=2"), push=2)
    assert slurm.job(gathering)["JobState"] == "COMPLETED", site.log()
    assert len((site.output / "sweep.csv").read_text().splitlines()) == 3 and (site.output / "sweep.png").exists()


@pytest.mark.parametrize(("kind", "vertices"), [("strong", [400, 400]), ("weak", [400, 784])])
def test_scaling(site, kind, vertices):
    site.submit(f"{kind}-scaling", 20)
    reports = [site.result(f"ranks-{ranks}") for ranks in (1, 2)]
    rows = list(csv.DictReader((site.output / "scaling.csv").read_text().splitlines()))
    assert [(int(row["ranks"]), int(row["vertices"])) for row in rows] == list(zip((1, 2), vertices, strict=True))
    rates = [report["vertices"] / report["seconds"] / report["ranks"] for report in reports]
    assert [float(row["efficiency"]) for row in rows] == pytest.approx([1, rates[1] / rates[0]], abs=1e-3)
