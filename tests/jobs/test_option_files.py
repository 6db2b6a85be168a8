"""The PETSc option files in jobs/petsc."""

import pytest

from store.runs import METHODS, solve, uninterrupted
from support import ROOT, relative_error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "pc"), [("gamg", "gamg"), ("hypre", "hypre"), ("strong-drift", "gamg"), ("direct", "lu")]
)
def test_each_file_gives_the_default_answer(name, pc, method):
    uninterrupted(method)
    from driftcell.parallel.petsc import has_package

    if pc == "hypre" and not has_package("hypre"):
        pytest.skip("this PETSc has no hypre")
    # Enough vertices for GAMG to have levels.
    default = solve(None, method=method, resolution=48)
    result = solve(None, {"petsc": {"options_file": ROOT / f"jobs/petsc/{name}.opts"}}, method=method, resolution=48)
    assert relative_error(result.effective_diffusion, default.effective_diffusion) < 1e-7
    assert {settings["pc_type"] for settings in result.solver_options.values()} == {pc}
    assert result.warnings == default.warnings  # so every option was used
