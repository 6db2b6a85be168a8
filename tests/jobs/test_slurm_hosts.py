"""The templates in jobs/, on a SLURM whose nodes are separate hosts."""

import csv
import os

import pytest

import hosts as namespaces
from jobs.local_slurm import missing, slurm_on
from jobs.user_site import agrees

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def hosts():
    if reason := namespaces.missing() or missing() or (os.geteuid() and "only root can run SLURM on other hosts"):
        pytest.skip(reason)
    with namespaces.running_hosts() as running:
        yield running


@pytest.fixture(scope="module")
def slurm(hosts):
    return slurm_on(hosts)


def test_a_job_on_two_hosts_stops_requeues_and_resumes_on_three(slurm, site):
    (job,) = site.submit_endless("large-3d", options=["--nodes=2", "--ntasks-per-node=1"])
    site.wait_for(site.output, "source")
    assert slurm.job(job)["NodeList"] == "ant,bee"
    site.release()
    slurm.call("scancel", "--batch", "--signal=USR1", job)
    slurm.restart_requeued(job, "numnodes=3-3")
    report = site.result()
    assert agrees(report) and report["ranks"] == 3 and slurm.job(job)["NodeList"] == "ant,bee,cat"
    assert [entry["restored"] for entry in report["solves"]] == [True, True, False, False]
    assert 0 <= site.log().index("stopped on the stop file") < site.log().index("job: requeuing")


def test_the_scaling_and_the_array_run_on_two_hosts(site):
    two = ["--nodes=2", "--ntasks-per-node=1"]
    site.submit("strong-scaling", "case", options=two)
    assert agrees(site.result("ranks-1")) and agrees(site.result("ranks-2"))
    rows = csv.DictReader((site.output / "scaling.csv").read_text().splitlines())
    assert [(row["ranks"], row["vertices"]) for row in rows] == [("1", "480"), ("2", "480")]
    site.output = site.folder / "my sweep"
    site.submit("array", "push=2", "--no-estimate", options=two)
    assert agrees(site.result("push=2"), push=2) and site.result("push=2")["ranks"] == 2
    assert len((site.output / "sweep.csv").read_text().splitlines()) == 2


def test_a_job_whose_hosts_lose_touch_goes_on_without_the_silent_one(hosts, slurm, site):
    """This comes last, since it leaves the cluster without that node."""
    site.set("export DRIFTCELL_HOST_TIMEOUT=2")
    (job,) = site.submit_endless("large-3d", options=["--nodes=2", "--ntasks-per-node=1"])
    site.wait_for(site.output, "source")
    site.release()
    hosts.unplug("bee")
    slurm.call("scontrol", "update", "nodename=bee", "state=down", "reason=silent")  # as after SlurmdTimeout
    slurm.restart_requeued(job)
    report = site.result()
    assert agrees(report) and slurm.job(job)["NodeList"] == "ant,cat"
    assert [entry["restored"] for entry in report["solves"]] == [True, True, False, False]
    assert not [words for words in hosts.processes("bee").values() if "python" in words[0]]
