"""What a scheme returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from driftcell.base.arrays import Reals


@dataclass(frozen=True)
class CellSolution:
    """Fields have a row for each owned vertex.

    The unknowns, by scheme (w and γ are as in `Medium` and `Material`):

    |            | regular               | Cordes                                     |
    | measure    | ρ, with r = wρ        | ρ, with r = γ(1 − ∇·ρ)/normalisation       |
    | correctors | χ_j, as [j]           | ξ_j ≈ ∇χ_j, as [j, axis]                   |
    | source     | σ, with u = wσ        | σ, with u = γ(source_offset − ∇·σ)         |
    """

    effective_diffusion: Reals
    effective_drift: Reals
    density_range: tuple[float, float]  # of r without its positive factor w or γ
    unknowns: dict[str, Reals]
    constants: dict[str, float]
    # Collective, and only on demand: density, current, corrector, corrector_gradient, source_solution.
    vertex_fields: Callable[[], dict[str, Reals]]
