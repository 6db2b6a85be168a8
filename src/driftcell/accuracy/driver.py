"""The answer to a problem: one solution, and how far it can be trusted."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from driftcell.accuracy.estimate import estimate_error
from driftcell.accuracy.extrapolation import Limit
from driftcell.accuracy.fourier_search import FourierSearch, may_take_fourier
from driftcell.accuracy.sampler import Sample
from driftcell.accuracy.tolerance import Refinement, refine
from driftcell.accuracy.truncation import estimate_truncation
from driftcell.base.diagnostics import ABOUT_THE_MESH, Code, Diagnostic
from driftcell.base.errors import InputError, SolveError
from driftcell.discrete.problem import Problem, SolvedMesh
from driftcell.discrete.unresolved import better_fitted
from driftcell.discrete.voxels.lower_bound import Bracket, at_central_value, solve_bracketed
from driftcell.linalg.observer import Observer

_DOUBTFUL = 0.1  # an estimate that deserves a warning
_SETTLED = 0.01  # and one that overrules what a single mesh made us fear
_FIT = "The formulas jump inside the cells of the mesh. Set mesh.fit: true, so that the mesh follows the jumps."


@dataclass(frozen=True)
class Answer:
    solved: SolvedMesh  # whose fields are stored
    limit: Limit
    samples: Sequence[Sample] | None = None  # the coarsest first, if the error was judged from other meshes
    bracket: Bracket | None = None
    remarks: Sequence[Diagnostic] = ()  # on the estimate
    tolerance: float | None = None
    shortfall: str | None = None  # why the tolerance was not reached

    @property
    def diagnostics(self) -> list[Diagnostic]:
        found = self.solved.context.diagnostics
        if self.limit.error is not None and self.limit.error <= _SETTLED:
            found = _overruled(found, *self.solved.solution.density_range)
        return [*found, *(self.bracket.diagnostics if self.bracket else ()), *self.remarks]


def find_answer(
    problem: Problem, observer: Observer, estimate: bool, tolerance: float | None, seconds: float | None
) -> Answer:
    """Collective. `seconds` is the time left to the run, if it is limited."""
    started = time.monotonic()
    try:
        return _answer(problem, observer, estimate, tolerance, seconds)
    except SolveError as error:
        failure = error.with_traceback(None)  # which would keep the memory of the failed solve
    if other := problem.without_weight():
        with suppress(SolveError, InputError):
            left = None if seconds is None else seconds - (time.monotonic() - started)
            answer = _answer(other, observer, estimate, tolerance, left)
            note = "The solve failed with the potential as a weight, so its force was taken as a drift."
            return replace(answer, remarks=[*answer.remarks, Diagnostic(Code.SOLVER_FALLBACK, note)])
    raise failure


def _answer(
    problem: Problem, observer: Observer, estimate: bool, tolerance: float | None, seconds: float | None
) -> Answer:
    if tolerance is None:
        return _on_own_mesh(problem, observer, estimate)
    if not estimate:
        raise InputError("tolerance: it is reached by estimating the error, so the estimate cannot be left out.")
    found, remarks = _to_tolerance(problem, observer, tolerance, seconds)
    return Answer(found.solved, found.limit, found.samples[::-1], found.bracket, remarks, tolerance, found.shortfall)


def _to_tolerance(
    problem: Problem, observer: Observer, tolerance: float, seconds: float | None
) -> tuple[Refinement, list[Diagnostic]]:
    """In the Fourier basis if that suits the case. Otherwise with P1 elements, and a note if it was tried."""
    problem = better_fitted(problem) or problem
    if not may_take_fourier(problem):
        return refine(problem, observer, tolerance, seconds), []
    started, search = time.monotonic(), FourierSearch(problem, observer, tolerance, seconds)
    spectral = search.run()
    if spectral and search.is_final:
        return spectral, []
    found = refine(problem, observer, tolerance, None if seconds is None else seconds - (time.monotonic() - started))
    model = problem.model
    if found.shortfall and spectral and spectral.limit.worst_error(model) < found.limit.worst_error(model):
        return spectral, []
    text = f"P1 elements were used, since the Fourier basis does not suit this case: {search.obstacle}."
    return found, [Diagnostic(Code.BASIS_FALLBACK, text)] * bool(search.obstacle)


def _on_own_mesh(problem: Problem, observer: Observer, estimate: bool) -> Answer:
    solved, bracket = solve_bracketed(problem, problem.geometry, observer, estimate)
    solution = at_central_value(solved, bracket).solution
    limit = Limit(solution.effective_diffusion, solution.effective_drift, None)
    if not estimate:
        return Answer(solved, limit, bracket=bracket)
    if bracket:
        return Answer(solved, replace(limit, error=bracket.error_estimate), bracket=bracket)
    found = (estimate_truncation if solved.solution.spectrum else estimate_error)(problem, solved, observer)
    observer.mesh_built(solved.geometry, solved.vertices)
    remarks, cure = [], f" {_FIT}" * found.needs_fit
    if found.error is None:
        remarks.append(Diagnostic(Code.NO_ESTIMATE, f"There is no error estimate: {found.obstacle}.{cure}"))
    elif found.error > _DOUBTFUL:
        text = f"The error may be as large as {100 * found.error:.0f} %.{cure or ' Use a finer mesh.'}"
        remarks.append(Diagnostic(Code.LARGE_ERROR, text))
    elif found.needs_fit:
        remarks.append(Diagnostic(Code.CUT_JUMPS, _FIT))
    if found.error is not None and found.drift_error is None:
        text = "There is no error estimate for the drift: its values on other meshes do not settle. Use a finer mesh."
        remarks.append(Diagnostic(Code.NO_ESTIMATE, text))
    limit = replace(limit, error=found.error, order=found.order, drift_error=found.drift_error)
    return Answer(solved, limit, found.samples, None, remarks)


def _overruled(diagnostics: Sequence[Diagnostic], low: float, high: float) -> list[Diagnostic]:
    """The diagnostics of a mesh, whose density runs from `low` to `high`, once other meshes have confirmed its Ā."""
    undershoot = Diagnostic(
        Code.DENSITY_UNDERSHOOT,
        f"The density is slightly negative in places (down to {low / high:.1e} of its maximum). "
        "Other meshes confirm the effective diffusion.",
    )
    return [found for found in diagnostics if found.code not in ABOUT_THE_MESH] + ([undershoot] if low < 0 else [])
