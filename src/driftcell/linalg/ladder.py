"""The recipes for a scalar system on vertices, from the quickest to the most robust."""

from __future__ import annotations

from dataclasses import replace

from driftcell.linalg.options import Settings, needing_entries
from driftcell.linalg.recipes import TRUE_NORM, Recipe, Regime
from driftcell.mesh.mesh import Vertices
from driftcell.parallel.petsc import has_package

GEOMETRIC_CONTRAST = 1e3  # above it linear interpolation misses the slow modes
_SMOOTH_PECLET = 50  # above it Gauss-Seidel diverges on the coarse levels
_ILU_PECLET = 13  # the mesh Péclet number up to which ILU smooths
DIRECT_PECLET = 0.75 * _ILU_PECLET  # from here ILU takes longer than a direct solver
_DIRECT_CONTRAST = 1e6  # from here algebraic multigrid takes hundreds of iterations
_QUICK_DIRECT = 30_000  # unknowns in 3D and 4D
_FEW_CARRIED = 3000  # unknowns up to which the usual recipes are as quick
_SINGLE_SPAN = 4500  # cells along a side; beyond it single precision loses the smoothest modes
# By dimension. Sparse LU beyond these sizes takes minutes and gigabytes.
_DIRECT_UNKNOWNS = {1: 10**7, 2: 1_200_000, 3: 120_000, 4: 25_000}

STENCILS = Recipe("geometric multigrid on stencils", "python", 80)
UPWIND = Recipe("aggregation multigrid with upwind ILU", "python", 200, method="bcgs")
_GEOMETRIC = Recipe("geometric multigrid", "mg", 60)
_ALGEBRAIC = Recipe("GAMG", "gamg", 300)
_CLASSICAL = Recipe("BoomerAMG", "hypre", 100)
_ROBUST_GEOMETRIC = Recipe("geometric multigrid with ILU smoothing", "mg", 40, robust=True)
_ROBUST_ALGEBRAIC = Recipe("GAMG with ILU smoothing", "gamg", 500, robust=True)
DIRECT_SOLVER = Recipe("a direct solver", "lu", 30)


def suits_stencils(regime: Regime, span: float, *options: Settings) -> bool:
    """Whether their multigrid can be expected to converge, and none of the user's `options` needs the entries."""
    easy = regime.cell_peclet <= _SMOOTH_PECLET and regime.contrast <= GEOMETRIC_CONTRAST
    easy &= regime.mesh_peclet <= DIRECT_PECLET and span <= _SINGLE_SPAN
    known_method = all(user.get("ksp_type", "cg") in TRUE_NORM for user in options)
    return easy and known_method and not any(map(needing_entries, options))


def can_factorise(dimension: int, unknowns: int) -> bool:
    return unknowns <= _DIRECT_UNKNOWNS[dimension]


def assembled_ladder(mesh: Vertices, regime: Regime) -> list[Recipe]:
    """Collective. The recipes to try in turn on the assembled matrix."""
    if regime.is_carried and mesh.dimension == 3 and mesh.total > _FEW_CARRIED:
        return [UPWIND, *assembled_ladder(mesh, replace(regime, is_carried=False))]
    has_direct = can_factorise(mesh.dimension, mesh.total)
    is_classical = mesh.has_slivers and has_package("hypre")
    is_quick = mesh.dimension <= 2 or (mesh.total <= _QUICK_DIRECT and not is_classical)
    is_stiff = regime.contrast > _DIRECT_CONTRAST and is_quick
    if has_direct and (regime.mesh_peclet > DIRECT_PECLET or is_stiff):
        return [replace(DIRECT_SOLVER, tuning=mesh.solver_tuning)]
    geometric = mesh.interpolations() is not None and regime.contrast <= GEOMETRIC_CONTRAST
    recipes = []
    # Only classical coarsening finds the modes in which the vertices that a sliver ties together move as one.
    # The Péclet number of the cell says little then, since it is that of the worst layer, however thin.
    if is_classical:
        recipes.append(replace(_CLASSICAL, tuning=mesh.solver_tuning))
    elif regime.cell_peclet <= _SMOOTH_PECLET:
        recipes.append(replace(_GEOMETRIC if geometric else _ALGEBRAIC, tuning=mesh.solver_tuning))
    if geometric:
        recipes.append(_ROBUST_GEOMETRIC)
    # In the plane LU is cheap, and quicker than GAMG wherever geometric multigrid has failed.
    if not (geometric and has_direct and mesh.dimension <= 2):
        recipes.append(_ROBUST_ALGEBRAIC)
    if has_direct:
        recipes.append(DIRECT_SOLVER)
    return recipes


def is_last_level(regime: Regime, dimension: int, depth: int, unknowns: int) -> bool:
    """Whether a coarse level is past the point where a drift can be smoothed, and LU can afford it."""
    too_coarse = regime.cell_peclet > _SMOOTH_PECLET and 2**depth * regime.mesh_peclet > _ILU_PECLET
    return too_coarse and can_factorise(dimension, 8 * unknowns)
