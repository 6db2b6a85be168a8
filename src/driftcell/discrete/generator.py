"""What a scheme is, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from driftcell.base.arrays import Complexes, Reals
from driftcell.base.diagnostics import Diagnostic
from driftcell.discrete.diagnostics import Judge
from driftcell.discrete.spectral.modes import Modes
from driftcell.discrete.survey import Survey
from driftcell.fem.capacity import Footprint
from driftcell.fem.space import Space
from driftcell.formulas.expression import Vector
from driftcell.linalg.context import SolverContext
from driftcell.linalg.recipes import Regime
from driftcell.mesh.connectivity import Clusters
from driftcell.mesh.mesh import Geometry, Vertices
from driftcell.model.model import Material, Model


@dataclass(frozen=True)
class CellProblem:
    """The problem on one mesh."""

    geometry: Geometry
    vertices: Vertices
    build_space: Callable[[], Space]  # collective, and always the same
    model: Model
    given: Model  # as the case has it; `model` may have moved a part of its potential into the drift
    survey: Survey
    clusters: Clusters
    context: SolverContext
    judge: Judge
    before: CellSolution | None = None  # on another mesh, for a scheme that can start from it

    @property
    def space(self) -> Space:
        return self.build_space()


@dataclass(frozen=True)
class Spectrum:
    """How a solution in the Fourier basis falls off. By axis, there is a number for each wavenumber from 0."""

    energies: dict[int, Reals]  # relative: about the error in Ā if those waves were left out
    density_powers: dict[int, Reals]  # the squares of their amplitudes in ρ, whose mean is 1
    amplification: float  # from a relative residual to a relative error of Ā, at worst
    solver_error: float  # relative


@dataclass(frozen=True)
class Frames:
    """A solution through its period."""

    times: Reals
    # Collective: measure, density, current and corrector, as (time, owned vertex, ...).
    fields: Callable[[], dict[str, Reals]]


@dataclass(frozen=True)
class CellSolution:
    """Fields have a row for each owned vertex. With a period in time, they are the means over it.

    The unknowns, by scheme (w and γ are as in `Model` and `Material`):

    |            | regular               | Cordes                                     |
    | measure    | ρ, with r = wρ        | ρ, with r = γ(1 − ∇·ρ)/normalisation       |
    | correctors | χ_j, as [j]           | ξ_j ≈ ∇χ_j, as [j, axis]                   |
    | source     | σ, with u = wσ        | σ, with u = γ(source_offset − ∇·σ)         |
    """

    effective_diffusion: Reals
    effective_drift: Reals
    density_range: tuple[float, float]  # of r without its positive factor w or γ
    unknowns: Callable[[], dict[str, Reals]]  # collective, and on demand
    constants: dict[str, float]
    # Collective, and only on demand: density, current, corrector, corrector_gradient, source_solution.
    vertex_fields: Callable[[], dict[str, Reals]]
    # In the Fourier basis: how it falls off, and its coefficients in any other modes, by solve. That is collective.
    spectrum: Spectrum | None = None
    series: Callable[[Modes, str], Complexes] | None = None
    frames: Frames | None = None  # if the coefficients depend on time


class Scheme(Protocol):
    """One way to discretise the cell problem. It holds no state; `choice.SCHEMES` lists them all."""

    name: str  # the value of the key `method`
    primal: bool  # its unknowns are ρ and χ themselves, so for pure diffusion Ā is an energy and an upper bound

    def drift(self, material: Material) -> Vector:
        """The drift that its forms integrate."""

    def survey(self, space: Space, model: Model) -> Survey:
        """Collective. Raises InputError unless the coefficients that it needs are sound."""

    def foresee(self, survey: Survey) -> list[Diagnostic]:
        """Warnings that need no solve."""

    def footprint(self, dimension: int, survey: Survey | None, on_stencils: Callable[[Regime], bool]) -> Footprint:
        """Without a survey, that of an easy medium. `on_stencils` says whether a system would be held as one."""

    def effort(self, dimension: int, survey: Survey) -> int:
        """Roughly how many times longer a vertex takes than in an easy scalar problem."""

    def solve(self, cell: CellProblem) -> CellSolution:
        """Collective."""
