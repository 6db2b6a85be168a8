"""Loading mpi4py and petsc4py, or saying what to install. pip cannot supply them: they must match the machine."""

from __future__ import annotations

import ctypes
import glob
import importlib.util
import io
import os
import shlex
import sys
from contextlib import redirect_stderr, suppress
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from types import ModuleType

from driftcell.base.errors import DriftcellError

OLDEST_PETSC = (3, 18)
# Debian puts petsc4py on the path only through its large -dev package, and a venv hides both.
_DEBIAN_MODULES = {
    "slepc4py": ("/usr/lib/slepcdir/*/*-real/lib/python3/dist-packages", "lib/SLEPc"),
    "mpi4py": ("/usr/lib/python3/dist-packages", "MPI"),
    "petsc4py": ("/usr/lib/petscdir/*/*-real/lib/python3/dist-packages", "lib/PETSc"),
}
_NO_MPI_CHECK = "DRIFTCELL_NO_MPI_CHECK"
_PIP = f"{shlex.quote(sys.executable)} -m pip install"
_BUILD = f"{_PIP} --force-reinstall --no-cache-dir --no-binary mpi4py mpi4py petsc petsc4py"
_SOURCES = (
    "Get mpi4py and petsc4py in one of these ways:\n"
    "  Debian, Ubuntu:  apt-get install python3-petsc4py python3-mpi4py openmpi-bin, for a venv of /usr/bin/python3\n"
    "  conda:           conda install -c conda-forge petsc4py mpi4py\n"
    "  a cluster:       load its petsc4py module, and use that module's Python\n"
    f"  from source:     {_BUILD}  (needs mpicc and BLAS, and takes a while)"
)


def load_mpi() -> ModuleType:
    """mpi4py.MPI, whose first import starts MPI."""
    _find("mpi4py")
    try:
        return importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise DriftcellError(
            f"mpi4py cannot load its MPI library ({_summary(error)}). Load the MPI module that it was built with, "
            f"or install one, such as Debian's openmpi-bin. {_SOURCES}"
        ) from error


def load_petsc() -> ModuleType:
    """petsc4py.PETSc, not yet initialised."""
    _find("petsc4py")
    import numpy as np
    import petsc4py.lib

    found = f"petsc4py {petsc4py.__version__} in {os.path.dirname(petsc4py.__file__)}"
    if tuple(map(int, petsc4py.__version__.split(".")[:2])) < OLDEST_PETSC:
        raise DriftcellError(f"{found} is too old: {OLDEST_PETSC[0]}.{OLDEST_PETSC[1]} or later is needed. {_SOURCES}")
    try:
        with redirect_stderr(io.StringIO()):  # NumPy prints a page of its own about a mismatch
            module: ModuleType = petsc4py.lib.ImportPETSc()
    except (ImportError, ValueError, AttributeError) as error:
        sys.modules.pop("petsc4py.PETSc", None)
        if "numpy" in str(error).lower() and int(np.__version__.split(".")[0]) >= 2:
            raise DriftcellError(
                f"{found} was built for NumPy 1, but this environment has NumPy {np.__version__}. Run:\n"
                f"  {_PIP} {shlex.join(['numpy<2', *_requirements()])}"
            ) from error
        raise DriftcellError(f"{found} does not load ({_summary(error)}). {_SOURCES}") from error
    return module


def load_slepc() -> ModuleType:
    """slepc4py.SLEPc, once PETSc has started. Raises DriftcellError, or what its import raises."""
    _find("slepc4py")
    return importlib.import_module("slepc4py.SLEPc")


def require_match(petsc: ModuleType, mpi: ModuleType) -> None:
    """Before PETSc starts, since with another MPI it would crash."""
    import numpy as np

    if np.dtype(petsc.ScalarType) != np.float64:
        raise DriftcellError(
            f"this PETSc computes with {np.dtype(petsc.ScalarType)}, but real double precision is needed. "
            "Load a real build, or point PETSC_DIR and PETSC_ARCH to one."
        )
    if _address(petsc, "MPIUNI_Abort"):
        raise DriftcellError(f"the PETSc of {petsc.__file__} was built without MPI, but needs mpi4py's. {_SOURCES}")
    # A profiling library defines MPI_Init itself, and calls the MPI's PMPI_Init.
    theirs, ours = _address(petsc, "PMPI_Init"), _address(mpi, "PMPI_Init")
    if theirs and ours and theirs != ours and not os.environ.get(_NO_MPI_CHECK):
        raise DriftcellError(
            f"the PETSc of {petsc.__file__} was built with another MPI than mpi4py's; both must use the same. "
            f"If they do, and a tool only stands between PETSc and that MPI, set {_NO_MPI_CHECK}=1. {_SOURCES}"
        )


def _requirements() -> list[str]:
    """What driftcell needs without extras. pip changes these to fit another NumPy only if they are named."""
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return [line for line in metadata.requires("driftcell") or () if ";" not in line]
    return []


def _address(module: ModuleType, symbol: str) -> int | None:
    """The address of a function in the libraries that an extension module links."""
    with suppress(AttributeError, OSError):
        return ctypes.cast(getattr(ctypes.CDLL(module.__file__), symbol), ctypes.c_void_p).value
    return None


def _find(package: str) -> None:
    """Import `package`. Failing the environment's own, take Debian's if it was built for this Python."""
    if sys.modules.get(package) or importlib.util.find_spec(package):
        return
    pattern, extension = _DEBIAN_MODULES[package]
    is_blocked = package in sys.modules  # by a None in its place
    folders = [] if is_blocked else sorted(glob.glob(pattern), reverse=True)
    for folder in folders:
        spec = PathFinder.find_spec(package, [folder])
        if spec and spec.loader and os.path.exists(f"{folder}/{package}/{extension}{EXTENSION_SUFFIXES[0]}"):
            sys.modules[package] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[package])
            return
    raise DriftcellError(f"{package} is not installed for {sys.executable}. {_SOURCES}")


def _summary(error: Exception) -> str:
    return " ".join(str(error).split())[:200]
