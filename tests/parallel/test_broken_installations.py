"""A missing or mismatched petsc4py or mpi4py gets a message that says what to install."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from driftcell import DriftcellError
from driftcell.parallel.installation import load_mpi, require_match
from support import command, execute


def test_version_names_the_build():
    done = command("--version")
    assert done.returncode == 0
    assert all(word in done.stdout for word in ("driftcell 0.", "PETSc 3.", "-bit indices", f"NumPy {np.__version__}"))


@pytest.mark.parametrize("package", ["mpi4py", "petsc4py"])
def test_a_missing_package(package):
    program = f"import sys; sys.modules['{package}'] = None; from driftcell_cli.main import main; sys.exit(main())"
    done = execute([sys.executable, "-c", program, "--version"])
    assert done.returncode == 1
    assert done.stderr.startswith(f"driftcell: error: {package} is not installed")
    assert f"python3-{package}" in done.stderr


@pytest.mark.parametrize(
    ("package", "version", "advice"),
    [
        ("petsc4py", "3.15.1", "3.18 or later"),
        ("petsc4py", "3.20.0", "does not load"),
        ("mpi4py", "4.0", "MPI library"),
    ],
)
def test_a_package_that_cannot_be_used(tmp_path, package, version, advice):
    (tmp_path / package).mkdir()
    (tmp_path / package / "__init__.py").write_text(f"__version__ = '{version}'")
    (tmp_path / package / "lib.py").write_text("def ImportPETSc():\n    from . import PETSc")
    done = command("--version", env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 1
    assert advice in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("symbol", "scalar", "advice"),
    [("MPI_Init", float, "another MPI"), ("MPIUNI_Abort", float, "without MPI"), ("other", complex, "real double")],
)
def test_a_petsc_of_another_build(tmp_path, symbol, scalar, advice):
    library = tmp_path / "PETSc.so"
    source = f"int {symbol}(void) {{ return 0; }}"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    with pytest.raises(DriftcellError, match=advice):
        require_match(SimpleNamespace(__file__=str(library), ScalarType=scalar), load_mpi())
