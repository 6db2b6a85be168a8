"""The templates in jobs/, on a real SLURM. Every path has a space in it."""

import csv
import os
import shutil
import signal

import pytest

from jobs.local_slurm import missing, running_slurm
from jobs.user_site import SMALL, agrees

pytestmark = pytest.mark.skipif(bool(missing()), reason=missing() or "")


@pytest.fixture(scope="module")
def slurm():
    with running_slurm() as running:
        yield running


def test_one_node_by_plain_sbatch(slurm, site):
    words = ["--parsable", *SMALL, site.jobs / "one-node.sbatch", site.case, site.output, "--no-estimate"]
    job = slurm.call("sbatch", *words, cwd=site.folder).strip()
    report = site.result()
    assert agrees(report) and report["ranks"] == 2
    assert slurm.job(job)["ExitCode"] == "0:0" and site.log().count("Effective diffusion") == 1


@pytest.mark.parametrize("name", ["srun", "mpirun", "script"])
@pytest.mark.slow
def test_a_large_job_checkpoints_on_its_signal_and_requeues_itself(slurm, site, name):
    site.use_launcher(name)
    (job,) = site.submit_endless("large-3d")
    site.wait_for(site.output, "source")
    site.release()
    slurm.call("scancel", "--batch", "--signal=USR1", job)  # as --signal=B:USR1 does
    slurm.restart_requeued(job)
    report = site.result()
    assert agrees(report) and report["ranks"] == 2
    assert [entry["restored"] for entry in report["solves"]] == [True, True, False, False]
    assert 0 <= site.log().index("stopped on the stop file") < site.log().index("job: requeuing")
    assert "Effective diffusion" in site.log() and not list(site.output.glob(".stop*"))
    assert (slurm.job(job)["JobState"], slurm.job(job)["Partition"]) == ("COMPLETED", "cells")


@pytest.mark.parametrize("name", ["srun", "script"])
def test_a_cancelled_job_checkpoints_and_stays_cancelled(slurm, site, name):
    site.use_launcher(name)
    (job,) = site.submit_endless("large-3d")
    site.wait_for(site.output, "source")
    slurm.call("scancel", job)
    slurm.wait_until_idle()
    assert (slurm.job(job)["JobState"], slurm.job(job)["Restarts"]) == ("CANCELLED", "0")
    assert "stopped on SIGTERM" in site.log() or "stopped on the stop file" in site.log(), site.log()
    assert not list(site.output.glob(".stop*"))


def test_a_killed_launcher_is_no_clean_stop_and_its_ranks_still_save(slurm, site):
    site.use_launcher("script")
    (job,) = site.submit_endless("large-3d")
    site.wait_for(site.output, "source")
    os.kill(int((site.folder / "launcher.pid").read_text()), signal.SIGUSR1)
    slurm.call("scancel", "--batch", "--signal=USR1", job)
    slurm.wait(lambda: slurm.job(job)["JobState"] not in ("RUNNING", "COMPLETING"))
    assert (slurm.job(job)["JobState"], slurm.job(job)["Restarts"]) == ("FAILED", "0")
    assert "was killed (status 138)" in site.log() and "stopped on the stop file" in site.log()
    assert not list(site.output.glob(".stop*"))


@pytest.mark.parametrize(
    ("template", "plain", "options", "ranks", "memory"),
    [
        ("one-node", True, "", 8, "CPU=1000M"),
        ("one-node", True, "--ntasks-per-node=10", 10, "CPU=1000M"),
        ("one-node", False, "--ntasks-per-node 3", 3, "CPU=1000M"),
        ("large-3d", False, "--nodes=1", 12, "Node=0"),
        ("large-3d", False, "--ntasks=1 --mem-per-cpu=500", 1, "CPU=500M"),
        ("large-3d", True, "--nodes=1 --ntasks-per-node=3 --mem-per-cpu=500", 3, "CPU=500M"),
    ],
)
def test_the_users_ranks_and_memory_count(slurm, site, template, plain, options, ranks, memory):
    site.set(f"DRIFTCELL={site.program('stand-in', 'echo a rank')}; LAUNCHER=(srun)")
    (job,) = site.submit(template, options=options.split(), plain=plain)
    slurm.wait_until_idle()
    assert site.log().count("a rank") == ranks, site.log()
    assert f"MinMemory{memory} " in slurm.call("scontrol", "show", "job", job)


def test_an_array_by_ranks_per_node_is_gathered_on_one(slurm, site):
    site.set(f"DRIFTCELL={site.program('stand-in', 'echo a rank')}; LAUNCHER=(srun)")
    _, gathering = site.submit("array", "push=1:max(0,2):2:log", options=["--ntasks-per-node=3"])
    slurm.wait_until_idle()
    assert site.log().count("a rank") == 2 * 3 + 1 and slurm.job(gathering)["NumCPUs"] == "1", site.log()


@pytest.mark.parametrize("plain", [True, False])
def test_a_job_that_inherits_no_environment(slurm, site, plain):
    site.set(f"DRIFTCELL={site.program('stand-in', 'echo module $MODULE; exit 75')}; LAUNCHER=(srun)")
    site.set("load_modules() { export MODULE=loaded; }" + "; MOST_REQUEUES=0" * plain)
    site.submit("large-3d", plain=plain, variables=["SBATCH_EXPORT=NONE", "MOST_REQUEUES=0"])
    slurm.wait_until_idle()
    assert site.log().count("module loaded") == 2 and "already requeued 0 times" in site.log(), site.log()


def test_a_template_kept_elsewhere_gets_its_settings_without_an_environment(slurm, site):
    template = shutil.copy(site.jobs / "strong-scaling.sbatch", site.folder)
    site.submit(template, 20, options=[*SMALL, "--export=NONE"], variables=["FIRST_RANKS=3"])
    slurm.wait_until_idle()
    assert "FIRST_RANKS must be from 1 to the job's 2 ranks, not '3'" in site.log(), site.log()


def test_the_ranks_of_unequal_nodes_are_summed(slurm, site):
    words = ["bash", "-c", 'source "$1" && echo $RANKS', "job", site.jobs / "common.sh"]
    assert slurm.call("env", "SLURM_TASKS_PER_NODE=128(x3),64,2(x10)", *words) == "468\n"


def test_a_failed_job_keeps_its_status_and_is_not_requeued(slurm, site):
    (job,) = site.submit("large-3d", "--set", "unknown=1")
    slurm.wait_until_idle()
    assert (slurm.job(job)["ExitCode"], slurm.job(job)["Restarts"]) == ("2:0", "0")


@pytest.mark.slow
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
@pytest.mark.slow
def test_scaling(site, kind, vertices):
    site.submit(f"{kind}-scaling", 20)
    reports = [site.result(f"ranks-{ranks}") for ranks in (1, 2)]
    rows = list(csv.DictReader((site.output / "scaling.csv").read_text().splitlines()))
    assert [(int(row["ranks"]), int(row["vertices"])) for row in rows] == list(zip((1, 2), vertices, strict=True))
    rates = [report["vertices"] / report["seconds"] / report["ranks"] for report in reports]
    assert [float(row["efficiency"]) for row in rows] == pytest.approx([1, rates[1] / rates[0]], abs=1e-3)
