"""driftcell -help: our options, then PETSc's for the solver that the command line selects."""

from __future__ import annotations

import argparse

from driftcell_cli import console, launch


def execute(arguments: argparse.Namespace) -> None:
    console.show(arguments.usage)
    comm = launch.start(arguments)
    from petsc4py import PETSc

    ksp = PETSc.KSP().create(comm)
    ksp.setType("fgmres")
    ksp.getPC().setType("gamg")
    ksp.setFromOptions()
    ksp.destroy()
