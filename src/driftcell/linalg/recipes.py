"""Our default solver settings, from the quickest to the most robust."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from types import SimpleNamespace

from petsc4py import PETSc

from driftcell.linalg.options import Settings
from driftcell.mesh.mesh import Vertices
from driftcell.parallel.petsc import call, has_package

DEFAULT_RTOL = 1e-8
SPECTRAL_RTOL = 1e-12  # the Fourier basis has as many digits to give
DIRECT = ("lu", "cholesky")
COARSEST_IN_TIME = 150  # vertices, which are factorised with all their steps

# Sparse LU beyond these sizes takes minutes and gigabytes.
_DIRECT_UNKNOWNS = {1: 10**7, 2: 1_200_000, 3: 120_000, 4: 25_000}
_SMOOTH_PECLET = 50  # above it Gauss-Seidel diverges on the coarse levels
_ILU_PECLET = 13  # the mesh Péclet number up to which ILU smooths
GEOMETRIC_CONTRAST = 1e3  # above it linear interpolation misses the slow modes
_DIRECT_PECLET = 0.75 * _ILU_PECLET  # from here ILU takes longer than a direct solver
_LSQR_PECLET = 50  # over the contrast, which LSQR feels as GMRES feels its square
_LOW_BARRIER = 4.0  # kT; in the Fourier basis, a lower one is not worth a preconditioner
_SPECTRAL_CONTRAST = 1e6  # beyond it, more iterations do not help
_KEPT_DIRECTIONS = 4
_SINGLE_SPAN = 4500  # cells along a side; beyond it single precision loses the smoothest modes
_NEEDS_ENTRIES = re.compile(r"(pc|mg|sub|redundant|mat|vec|dm_mat|dm_vec)_|ksp_(view_|diagonal_scale)")
_FEW_VOXELS = 16  # on which smoothers meet singular blocks
# A symmetric solve enters Ā squared. On a large image with walls this leaves 1e-10, where the voxels leave 1e-2.
_SCAN_RTOL, _SCAN_VOXELS, _SCAN_CONTRAST = 1e-5, 10**6, 10
# Levels lose accuracy at walls, which a second coarse correction makes up for.
_FOR_WALLS: Settings = {"pc_mg_cycle_type": "w"}
# GAMG must not aggregate across a jump. Geometric levels do, and converge slowly but surely.
_GAMG_THRESHOLD = "0.002"
_FOR_JUMPS: Settings = {"pc_gamg_threshold": _GAMG_THRESHOLD, "ksp_max_it": "600"}
# Not bcgsl: preconditioned from the right, it returns the solution without applying the preconditioner to it.
_TRUE_NORM = ("cg", "gmres", "fgmres", "lgmres", "bcgs", "fbcgs", "gcr", "tfqmr", "cgs", "richardson")
_FLEXIBLE = ("fgmres", "gcr", "fbcgs")


@dataclass(frozen=True)
class Regime:
    """What the coefficients make of a system. By default it is a Laplacian."""

    symmetric: bool = True
    cell_peclet: float = 0.0
    mesh_peclet: float = 0.0
    contrast: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Traits(Regime):
    """All that decides how a system is best solved."""

    dimension: int
    unknowns: int
    span: float  # the longest side over the smallest spacing
    has_levels: bool = False
    voxels: int = 0  # as in `Vertices`
    phases: int = 1
    voxel_walls: bool = False
    slivers: bool = False
    stencil: bool = False  # the matrix is held as one
    steps: int = 0  # as in `Vertices`
    spectral: bool = False  # it is that of the Fourier basis
    barrier: float = 0.0  # of the potential, in kT, for that basis
    # In that basis, if the means of the coefficients over the cell change in time: the share of the drift beside them.
    beside_rocking: float | None = None
    components: int = 1  # several for the Cordes system, whose preconditioner is always the Laplacian's

    @classmethod
    def of(cls, mesh: Vertices, regime: Regime, stencil: bool = False) -> Traits:
        return cls(
            **vars(regime),
            dimension=mesh.dimension,
            unknowns=mesh.total,
            span=mesh.span,
            has_levels=mesh.interpolations() is not None,
            voxels=mesh.voxel_count,
            phases=mesh.voxel_phases,
            voxel_walls=mesh.voxel_count > 0 and not mesh.fills_cell,
            slivers=mesh.has_slivers,
            stencil=stencil,
            steps=mesh.steps,
        )

    @property
    def very_fine(self) -> bool:
        """Whether the condition number, times round-off, exceeds the default tolerance."""
        return self.span**2 * math.ulp(1.0) > DEFAULT_RTOL

    @property
    def is_weighted(self) -> bool:
        """Whether the Fourier basis needs a preconditioner for its barriers."""
        return self.barrier > _LOW_BARRIER

    def is_last_level(self, depth: int, unknowns: int) -> bool:
        """Whether a coarse level is past the point where a drift can be smoothed, and LU can afford it."""
        too_coarse = self.cell_peclet > _SMOOTH_PECLET and 2**depth * self.mesh_peclet > _ILU_PECLET
        return too_coarse and 8 * unknowns <= _DIRECT_UNKNOWNS[self.dimension]


@dataclass(frozen=True)
class Recipe:
    description: str
    preconditioner: str
    robust: bool  # smooth by GMRES with ILU, which survives drift
    patience: int  # iterations before the next recipe is tried
    method: str | None = None  # of the KSP, unless it follows from the rest
    lines: bool = False  # the robust smoother solves for all times of a vertex, in place of ILU


STENCILS = Recipe("geometric multigrid on stencils", "python", False, 80)
_GEOMETRIC = Recipe("geometric multigrid", "mg", False, 60)
_ALGEBRAIC = Recipe("GAMG", "gamg", False, 300)
# Only classical coarsening finds the modes in which the vertices that a sliver ties together move as one.
_CLASSICAL = Recipe("BoomerAMG", "hypre", False, 100)
_ROBUST_GEOMETRIC = Recipe("geometric multigrid with ILU smoothing", "mg", True, 40)
_ROBUST_ALGEBRAIC = Recipe("GAMG with ILU smoothing", "gamg", True, 500)
_TIME_LINES = Recipe("multigrid in space", "mg", True, 100, lines=True)
_TIME_ILU = Recipe("multigrid in space with ILU smoothing", "mg", True, 300)
_LINE_SMOOTHER: Settings = {"mg_levels_sub_pc_type": "lu", "mg_levels_sub_pc_factor_mat_ordering_type": "natural"}
_DIRECT = Recipe("a direct solver", "lu", False, 30)


def suits_stencils(regime: Regime, span: float, *options: Settings) -> bool:
    """Whether their multigrid can be expected to converge, and none of the user's `options` needs the entries."""
    easy = regime.cell_peclet <= _SMOOTH_PECLET and regime.contrast <= GEOMETRIC_CONTRAST
    easy &= regime.mesh_peclet <= _DIRECT_PECLET and span <= _SINGLE_SPAN
    known_method = all(user.get("ksp_type", "cg") in _TRUE_NORM for user in options)
    return easy and known_method and not any(map(needing_entries, options))


def needing_entries(user: Settings) -> list[str]:
    """Those of the options that only an assembled matrix can serve."""
    return [name for name in user if _NEEDS_ENTRIES.match(name)]


def default_rtol(traits: Traits) -> float:
    if traits.spectral:
        return SPECTRAL_RTOL
    is_scan = traits.voxel_walls and traits.voxels > _SCAN_VOXELS
    return _SCAN_RTOL if is_scan and traits.symmetric and traits.contrast <= _SCAN_CONTRAST else DEFAULT_RTOL


def first_attempt(traits: Traits) -> Settings:
    """Options that suit the mesh. They go with the quick recipe, unless the user has chosen a preconditioner."""
    if 0 < traits.voxels <= _FEW_VOXELS:
        return {"pc_type": "lu"}
    if traits.slivers:
        return {"pc_gamg_threshold": _GAMG_THRESHOLD}
    return (_FOR_WALLS if traits.voxel_walls else {}) | (_FOR_JUMPS if traits.phases > 1 else {})


def ladder(traits: Traits) -> list[Recipe]:
    """The recipes to try in turn."""
    if traits.spectral:
        return _spectral_ladder(traits)
    if traits.steps:
        return _ladder_in_time(traits)
    geometric = traits.has_levels and traits.contrast <= GEOMETRIC_CONTRAST
    quick = _CLASSICAL if traits.slivers and has_package("hypre") else _GEOMETRIC if geometric else _ALGEBRAIC
    direct = [_DIRECT] if traits.unknowns <= _DIRECT_UNKNOWNS[traits.dimension] else []
    if traits.components > 1:
        return [replace(STENCILS if traits.stencil else quick, patience=600), *direct]
    if traits.mesh_peclet > _DIRECT_PECLET and direct:
        return direct
    recipes = [STENCILS] * traits.stencil + ([quick] if traits.cell_peclet <= _SMOOTH_PECLET else [])
    recipes += [_ROBUST_GEOMETRIC] if geometric else []
    # In the plane LU is cheap, and quicker than GAMG wherever geometric multigrid has failed.
    return recipes + (direct if geometric and direct and traits.dimension <= 2 else [_ROBUST_ALGEBRAIC, *direct])


def _ladder_in_time(traits: Traits) -> list[Recipe]:
    direct = [_DIRECT] if traits.unknowns <= _DIRECT_UNKNOWNS[traits.dimension + 1] else []
    if direct and (traits.unknowns <= COARSEST_IN_TIME * traits.steps or traits.mesh_peclet > _DIRECT_PECLET / 2):
        return direct
    return [_TIME_LINES, _TIME_ILU, *direct]


def algebraic_levels() -> Settings:
    """For GAMG, where only its interpolations are wanted."""
    return {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": str(COARSEST_IN_TIME), "pc_gamg_threshold": _GAMG_THRESHOLD}


def is_line_smoother(settings: Settings) -> bool:
    """Whether the smoother is still ours, and so is to get only the entries along the lines in time."""
    return settings.get("mg_levels_pc_type") == "bjacobi" and _LINE_SMOOTHER.items() <= settings.items()


def _spectral_ladder(traits: Traits) -> list[Recipe]:
    """A strong flow adds a large skew part to the identity. LSQR is then as good as GMRES that never restarts."""
    weighted, rocks = traits.is_weighted, traits.beside_rocking is not None
    contrast = traits.contrast / math.exp(min(traits.barrier, 100) * weighted)
    pc = "python" if weighted or rocks else "none"
    patience = round(1000 + 30 * math.sqrt(min(contrast, _SPECTRAL_CONTRAST)))
    if traits.symmetric:
        return [Recipe("conjugate gradients", pc, False, patience, "cg")]
    gmres = Recipe("GMRES", pc, False, patience, "gmres")
    lsqr = Recipe("LSQR", "none", False, round(min(2000 + 2 * traits.cell_peclet, 10**6)), "lsqr")
    peclet = traits.cell_peclet * (1 if weighted or traits.beside_rocking is None else traits.beside_rocking)
    return [lsqr, gmres] if peclet > _LSQR_PECLET * traits.contrast else [gmres, lsqr]


def refinement_ksp(operator: PETSc.Mat, preconditioner: PETSc.PC) -> PETSc.KSP:
    """FGMRES on `operator`, with a preconditioner that is already set up for its matrix."""
    operator.setVecType(preconditioner.getOperators()[0].getVecType())
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setOperators(operator)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(200)
    ksp.setTolerances(atol=0, divtol=1e30, max_it=1000)
    # Orthogonalise twice, always: the modes span the whole range of a double.
    family = "KSPOrthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "KSPGMRES"
    call(f"{family}SetCGSRefinementType", ksp, 2)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(SimpleNamespace(apply=lambda _, x, y: preconditioner.apply(x, y)))
    return ksp


def settings(recipe: Recipe, traits: Traits, user: Settings, last: bool, ranks: int, copies: int = 1) -> Settings:
    """The recipe as PETSc options, with the user's on top. The `last` recipe gets all the time it needs."""
    pc = user.get("pc_type") or recipe.preconditioner
    chose_smoother = any(name.startswith("mg_levels_") for name in user)
    conjugate = (
        traits.symmetric and not recipe.robust and pc in ("mg", "gamg", "hypre", "python") and not chose_smoother
    )
    short = recipe == STENCILS and not any("gmres" in name for name in user)
    ksp = user.get("ksp_type") or recipe.method or ("cg" if conjugate else "gcr" if short else "fgmres")
    ours: Settings = {"ksp_type": ksp, "ksp_rtol": str(default_rtol(traits)), "pc_type": pc}
    if not last or pc in DIRECT or traits.spectral:
        ours["ksp_max_it"] = str(recipe.patience)
    if ksp in _TRUE_NORM and "ksp_pc_side" not in user:
        ours["ksp_norm_type"] = "unpreconditioned"
    if ksp == "gcr" and short:  # with all correctors in one vector, a long basis would outweigh all else
        ours["ksp_gcr_restart"] = str(max(2, _KEPT_DIRECTIONS // copies))
    if ksp == "lsqr":  # its own test also stops at a least-squares solution
        ours["ksp_convergence_test"] = "default"
    if "gmres" in ksp:
        ours["ksp_gmres_restart"] = "100"
    if pc in ("mg", "gamg"):
        ours |= _smoother(recipe.robust, ksp in _FLEXIBLE)
        ours |= {"mg_coarse_ksp_type": "preonly", "mg_coarse_pc_type": "bjacobi", "mg_coarse_sub_pc_type": "lu"}
    if pc == "mg" and traits.steps:
        ours |= _factorisation_in_time("mg_coarse_sub_")
    if pc == "mg" and recipe.lines and not any(re.match("mg_levels_(sub_)?pc_", name) for name in user):
        ours |= _LINE_SMOOTHER
    if pc == "gamg":
        ours["pc_gamg_coarse_eq_limit"] = "300"  # smaller levels are dense, and ILU breaks on them
    if pc == "hypre":
        ours |= {
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": "4",
        }
    if pc in ("bjacobi", "asm"):
        ours["sub_pc_factor_shift_type"] = "nonzero"
    merged = {name.lower(): value for name, value in ours.items()} | user
    if pc in DIRECT and "pc_factor_mat_solver_type" not in user:
        if has_package("mumps"):
            merged["pc_factor_mat_solver_type"] = "mumps"
        elif ranks > 1:  # PETSc's own factorisation is serial
            merged |= {"pc_type": "redundant", "redundant_pc_type": pc}
    return merged


def _factorisation_in_time(prefix: str) -> Settings:
    """The pattern is not symmetric, and PETSc's nested dissection would leave it all but dense."""
    if has_package("mumps"):
        return {f"{prefix}pc_factor_mat_solver_type": "mumps"}
    return {f"{prefix}pc_factor_mat_ordering_type": "rcm"}


def _smoother(robust: bool, flexible: bool) -> Settings:
    if not robust:
        return {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}
    return {
        "mg_levels_ksp_type": "gmres" if flexible else "richardson",  # GMRES is not a fixed linear map
        "mg_levels_ksp_max_it": "2",
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_factor_shift_type": "nonzero",
    }
