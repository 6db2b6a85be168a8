"""A recipe is one way to solve a system, which becomes a set of PETSc's options. Each system lists its own."""

from __future__ import annotations

from dataclasses import dataclass, field

from driftcell.linalg.options import Settings
from driftcell.parallel.petsc import has_package

DEFAULT_RTOL = 1e-8
DIRECT = ("lu", "cholesky")
# The methods that can follow the true residual. Preconditioned from the right, bcgsl would return the solution
# without applying the preconditioner to it.
TRUE_NORM = ("cg", "gmres", "fgmres", "lgmres", "bcgs", "fbcgs", "gcr", "tfqmr", "cgs", "richardson")

_FLEXIBLE = ("fgmres", "gcr", "fbcgs")
_KEPT_DIRECTIONS = 4  # of GCR, over all the vectors that are solved as one


def is_direct(settings: Settings) -> bool:
    """Whether the preconditioner is a factorisation, on all ranks together or on each by itself."""
    return settings.get("redundant_pc_type", settings["pc_type"]) in DIRECT


@dataclass(frozen=True)
class Regime:
    """What the coefficients make of a system. By default it is a Laplacian."""

    symmetric: bool = True
    cell_peclet: float = 0.0
    mesh_peclet: float = 0.0
    contrast: float = 1.0
    is_carried: bool = False  # by a flow through pores


@dataclass(frozen=True)
class Recipe:
    description: str
    preconditioner: str
    patience: int  # iterations before the next recipe is tried
    method: str | None = None  # of the KSP, unless it follows from the rest
    robust: bool = False  # multigrid smooths by GMRES with ILU, which survives drift
    stacks: bool = False  # it takes several vectors as one, which share each pass over the matrix
    gives_up: bool = False  # `patience` holds even if no recipe follows
    tuning: Settings = field(default_factory=dict)  # further options, unless the user has chosen a preconditioner
    with_entries: Recipe | None = None  # if it does without the assembled matrix: what replaces it once that is needed

    def settings(self, user: Settings, symmetric: bool, rtol: float, last: bool, ranks: int, copies: int) -> Settings:
        """PETSc's options, with the user's on top. `last` says that no recipe follows, and `copies` are stacked."""
        if "pc_type" not in user:
            user = self.tuning | user
        pc = user.get("pc_type") or self.preconditioner
        # With all correctors in one vector, a long basis would outweigh all else.
        short_basis = self.stacks and not any("gmres" in name for name in user)
        ksp = user.get("ksp_type") or self.method or self._default_method(pc, user, symmetric, short_basis)

        ours: Settings = {"ksp_type": ksp, "ksp_rtol": str(rtol), "pc_type": pc}
        if not last or self.gives_up or pc in DIRECT:
            ours["ksp_max_it"] = str(self.patience)
        if ksp in TRUE_NORM and "ksp_pc_side" not in user:
            ours["ksp_norm_type"] = "unpreconditioned"
        if ksp == "gcr" and short_basis:
            ours["ksp_gcr_restart"] = str(max(2, _KEPT_DIRECTIONS // copies))
        if ksp == "lsqr":  # its own test also stops at a least-squares solution
            ours["ksp_convergence_test"] = "default"
        if "gmres" in ksp:
            ours["ksp_gmres_restart"] = "100"
        merged = ours | self.preconditioner_settings(pc, ksp, user) | user

        if pc in DIRECT and "pc_factor_mat_solver_type" not in user:
            if has_package("mumps"):
                merged["pc_factor_mat_solver_type"] = "mumps"
            elif ranks > 1:  # PETSc's own factorisation is serial
                merged |= {"pc_type": "redundant", "redundant_pc_type": pc}
        return merged

    def preconditioner_settings(self, pc: str, ksp: str, user: Settings) -> Settings:
        """Our defaults for the preconditioner `pc`, which may be the user's choice, under the method `ksp`."""
        if pc == "mg":
            return self._cycle(ksp)
        if pc == "gamg":  # smaller levels are dense, and ILU breaks on them
            return self._cycle(ksp) | {"pc_gamg_coarse_eq_limit": "300"}
        if pc == "hypre":
            return {
                "pc_hypre_boomeramg_coarsen_type": "HMIS",
                "pc_hypre_boomeramg_interp_type": "ext+i",
                "pc_hypre_boomeramg_p_max": "4",
            }
        if pc in ("bjacobi", "asm"):
            return {"sub_pc_factor_shift_type": "nonzero"}
        return {}

    def _default_method(self, pc: str, user: Settings, symmetric: bool, short_basis: bool) -> str:
        has_our_smoother = not any(name.startswith("mg_levels_") for name in user)
        is_symmetric_cycle = pc in ("mg", "gamg", "hypre", "python") and has_our_smoother and not self.robust
        if symmetric and is_symmetric_cycle:
            return "cg"
        return "gcr" if short_basis else "fgmres"

    def _cycle(self, ksp: str) -> Settings:
        """The smoother of multigrid, and the solver on its coarsest level."""
        smoother: Settings
        if self.robust:
            smoother = {
                "mg_levels_ksp_type": "gmres" if ksp in _FLEXIBLE else "richardson",  # GMRES is not a fixed linear map
                "mg_levels_ksp_max_it": "2",
                "mg_levels_pc_type": "bjacobi",
                "mg_levels_sub_pc_factor_shift_type": "nonzero",
            }
        else:
            smoother = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}
        return smoother | {
            "mg_coarse_ksp_type": "preonly",
            "mg_coarse_pc_type": "bjacobi",
            "mg_coarse_sub_pc_type": "lu",
        }
