"""Signs, on one mesh, that a solution should not be believed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.base.errors import NegativeDensity
from driftcell.discrete.survey import Survey
from driftcell.linalg.observer import SolveRecord
from driftcell.model.features import WEAKEST_PECLET
from driftcell.model.model import Model

_CLEARLY_NEGATIVE = 0.05  # of the largest density
_UNEVEN = 1.5  # a density that varies less is that of a nearly incompressible flow
_STEEP = 1e3  # a density that varies more has barriers, and Ā follows its value on them
_TOLERABLE = 0.1  # the error foreseen in the density beyond which we warn
_LAYER_WIDTHS = 4  # brings the mesh Péclet number to 1 where a boundary layer has two cells
_SPARE = 1.5  # on the refinement that we advise, so that it is enough
_HOPELESS = 1e12  # a refinement that fits in no memory, and can still be computed with
_LOOSE_RESIDUAL = 2e-5  # above every default
_ABOVE_PASSES = 5.0  # kT
_LEAST_DIFFUSION = 1e-22  # Ā/A that the square of the round-off in e + ∇χ can reach
_ROUND_OFF_DIFFUSION = 2e-15  # Ā/A below which round-off in one well can outweigh the flux between two
_WITHOUT_CORDES = (
    "A finer mesh may not help. The regular scheme has no such condition: smooth the jumps of the diffusion, "
    "or set form: divergence if you mean Fick's law."
)


def drive_of(survey: Survey) -> float:
    """How strong the drift is beside diffusion, up to 1. The errors of the effective drift are in proportion."""
    return min(max(survey.cell_peclet, WEAKEST_PECLET), 1.0)


class Symptoms:
    """What a solution on one mesh shows of its faults. `foreseen` says why the scheme's theory does not hold, if so.

    `finer_mesh`, which is collective, says in a clause how to get cells that are smaller by a factor.
    """

    def __init__(
        self, model: Model, survey: Survey, foreseen: Sequence[Diagnostic], finer_mesh: Callable[[float], str]
    ) -> None:
        self._survey, self._finer_mesh = survey, finer_mesh
        is_driven = model.has_drift or model.potential.axes
        # Without a drift of the user's, what the scheme takes for one is div A.
        self._cause = "the drift" if is_driven else "the changes in the diffusion"
        self._foreseen, self._outside_theory = foreseen, " ".join(found.text for found in foreseen)

    def failure_advice(self, negative_density: bool = False) -> str:
        """Collective. What to add to the message of a failed solve."""
        if negative_density:
            return f" The density is negative in places. {self._negative_density_advice()}"
        advice = f" {self._outside_theory}" if self._outside_theory else ""
        if self._survey.mesh_peclet > 1:
            advice += f" The mesh may be too coarse for {self._cause}: {self._cure(self._survey.mesh_peclet)}."
        return advice

    def check_density(self, low: float, high: float) -> None:
        """A clearly negative density makes everything after it worthless."""
        if not low >= -_CLEARLY_NEGATIVE * high:
            raise NegativeDensity(self._negative_density(low, high))

    def diagnose(
        self, diffusion: Reals, density_range: tuple[float, float], solves: Sequence[SolveRecord]
    ) -> Iterator[Diagnostic]:
        """Collective. All warnings about a solution. Raises SolveError where it is worthless."""
        survey, (low, high) = self._survey, density_range
        self.check_density(low, high)
        yield from self._foreseen
        slowing = np.linalg.eigvalsh(diffusion)[0] / survey.diffusion_size
        if low < 0:
            sentence = self._negative_density(low, high)
            if slowing <= 0:
                raise NegativeDensity(sentence)
            yield Diagnostic(Code.NEGATIVE_DENSITY, sentence[0].upper() + sentence[1:])
        elif low > 0 and any(record.iterations for record in solves):
            # A slope of the potential matters only up to the passes, whose height the effective diffusion reveals.
            height = _ABOVE_PASSES - math.log(max(slowing, _LEAST_DIFFUSION))
            if (factor := max(self._shortfall(high / low), survey.force_peclet(height))) > 1:
                yield Diagnostic(
                    Code.COARSE_MESH,
                    f"The mesh is too coarse for {self._cause}, so the result may be far off: {self._cure(factor)}.",
                )
        if survey.barrier > 0 and slowing < _LEAST_DIFFUSION:
            yield Diagnostic(
                Code.ROUND_OFF,
                "The barriers are so high that, in at least one direction, the effective diffusion is round-off. "
                f"All that can be said of it there is that it is below {_LEAST_DIFFUSION:g} of the diffusion.",
            )
        elif survey.wells > 1 and slowing < _ROUND_OFF_DIFFUSION:
            yield Diagnostic(
                Code.ROUND_OFF,
                "The potential has several wells, and barriers so high that round-off may decide the balance "
                "between them. The result is not to be trusted.",
            )
        if loose := [record for record in solves if record.energy_error is None and record.residual > _LOOSE_RESIDUAL]:
            yield Diagnostic(
                Code.LOOSE_SOLVE,
                f"The solve '{loose[0].name}' stopped at a relative residual of {loose[0].residual:.1e}, "
                "which limits the accuracy of the result. Tighten -ksp_rtol.",
            )

    def _shortfall(self, density_ratio: float) -> float:
        """How many times finer the mesh must be to follow the drift; at most 1 if it does."""
        survey, peclet = self._survey, self._survey.mesh_peclet
        if density_ratio >= _STEEP:
            # Each cell adds a relative error of Pe²/3 to the fall of log r across it.
            peclet *= max(1.0, math.sqrt(math.log(density_ratio) / 3 / _TOLERABLE))
        elif density_ratio < _UNEVEN and survey.cell_peclet:
            # An incompressible flow only needs its boundary layers resolved, and they are L/√Pe wide.
            peclet *= min(1.0, _LAYER_WIDTHS / math.sqrt(survey.cell_peclet))
        return peclet

    def _negative_density_advice(self) -> str:
        steepest = math.exp(min(self._survey.cell_peclet / math.pi, 40))  # the density that such a drift could make
        shortfall = self._shortfall(steepest)
        if shortfall <= 1 and self._outside_theory:
            return f"{self._outside_theory} {_WITHOUT_CORDES}"
        advice = [
            f"The mesh is too coarse for {self._cause if shortfall > 1 else 'this medium'}: {self._cure(shortfall)}.",
            self._outside_theory,
        ]
        return " ".join(filter(None, advice))

    def _negative_density(self, low: float, high: float) -> str:
        return (
            f"the density is negative in places (down to {low / high:.1e} of its maximum), so the effective "
            f"diffusion is not to be trusted. {self._negative_density_advice()}"
        )

    def _cure(self, shortfall: float) -> str:
        return self._finer_mesh(min(max(2.0, _SPARE * shortfall), _HOPELESS))
