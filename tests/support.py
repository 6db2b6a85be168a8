"""Running the installed command, and the reference values."""

import functools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import driftcell

ROOT = Path(__file__).parent.parent
INPUT = ROOT / "input"
EXPECTED = json.loads((ROOT / "tests" / "expected.json").read_text())
COMMAND = str(Path(sys.executable).with_name("driftcell"))

# conda keeps its MPI beside its Python, also below a venv. The mpirun on the path may then belong to another MPI.
_OWN_PROGRAMS = [Path(sys.prefix, "bin"), *(meta.with_name("bin") for meta in Path(sys.base_prefix).glob("conda-meta"))]

# These save Open MPI 4 a third of a second in each process. A user has neither.
QUICK_START = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1"}

# Taken before MPI starts in this process and leaves variables that would mislead a child.
ENVIRONMENT = {
    **os.environ,
    "PATH": os.pathsep.join([*map(str, _OWN_PROGRAMS), os.environ.get("PATH", os.defpath)]),
    "OPENBLAS_NUM_THREADS": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # or MPICH's waiting ranks keep the cores from the working ones
    # Open MPI is set up by variables, since MPICH would refuse its flags. Version 5 reads those with PRTE.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    **QUICK_START,
}


@functools.cache
def is_open_mpi():
    said = subprocess.run(["mpirun", "--version"], env=ENVIRONMENT, capture_output=True, text=True, check=True)
    return "Open MPI" in said.stdout


def launcher(ranks):
    return ["mpirun", "-n", str(ranks)] if ranks > 1 else []


def execute(words, ranks=1, cwd=None, env=None, timeout=300):
    """In `env`, None removes a variable."""
    command = [*launcher(ranks), *map(str, words)]
    environment = {name: value for name, value in {**ENVIRONMENT, **(env or {})}.items() if value is not None}
    return subprocess.run(
        command, cwd=cwd, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout
    )


def command(*words, **options):
    """The finished process of `driftcell WORDS`."""
    return execute([COMMAND, *words], **options)


def run(case, output, *words, **options):
    """result.json of a `driftcell run` that must succeed."""
    done = command("run", case, "--output", output, *words, **options)
    assert done.returncode == 0, done.stderr
    return json.loads((Path(output) / "result.json").read_text())


def script(source, *words, **options):
    """What a Python program prints on its last line, as JSON."""
    done = execute([sys.executable, "-m", "mpi4py", "-c", source, *words], **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def relative_error(got, want):
    return np.linalg.norm(np.subtract(got, want)) / np.linalg.norm(want)


def model_of(case):
    """Of a case on a grid."""
    return case.spec.formulas(case.spec.mesh.unit_cell).model


def export(folder, target, format=None):
    """The files of an export from a stored run, and what it warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        files = driftcell.load(folder).export(target, format=format)
    return SimpleNamespace(files=files, warnings=[str(each.message) for each in caught if each.filename == __file__])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
