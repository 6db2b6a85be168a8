"""driftcell --version, and driftcell -help"""

from __future__ import annotations

import argparse

from driftcell import __version__
from driftcell.base.errors import DriftcellError
from driftcell_cli import console, launch


def show_version(arguments: argparse.Namespace) -> None:
    try:
        launch.start(arguments)
    except DriftcellError:
        console.show(f"driftcell {__version__}")
        raise
    from driftcell import _kernels
    from driftcell.parallel.petsc import LARGEST_INDEX, has_package
    from driftcell.workflows.report import versions

    found = versions()
    packages = ", ".join(name for name in ("hypre", "mumps", "superlu_dist") if has_package(name))
    bits = LARGEST_INDEX.bit_length() + 1
    console.show(
        f"driftcell {found['driftcell']}, kernels for {'AVX2' if _kernels.uses_avx2() else 'the baseline processor'}\n"
        f"PETSc {found['petsc']}, {bits}-bit indices, with {packages or 'no external solvers'}\n"
        f"{found['mpi']}, mpi4py {found['mpi4py']}\n"
        f"Python {found['python']}, NumPy {found['numpy']}"
    )


def show_petsc_help(arguments: argparse.Namespace) -> None:
    """Our options, then PETSc's for the solver that the command line selects."""
    console.show(arguments.usage)
    comm = launch.start(arguments)
    from petsc4py import PETSc

    ksp = PETSc.KSP().create(comm)
    ksp.setType("fgmres")
    ksp.getPC().setType("gamg")
    ksp.setFromOptions()
    ksp.destroy()
