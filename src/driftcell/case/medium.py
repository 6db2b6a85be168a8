"""The coefficients of a case, as expressions on its cell."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from driftcell.arrays import Reals
from driftcell.case.derivative import derivative
from driftcell.case.expression import ZERO, Expression, Matrix, Vector, apply, dot, entries, total
from driftcell.case.places import Places

_HIGHEST_POTENTIAL = 200.0  # as good as a wall


@dataclass(frozen=True)
class Box:
    """The periodic cell."""

    origin: tuple[float, ...]
    sides: tuple[float, ...]

    @property
    def dimension(self) -> int:
        return len(self.sides)

    @property
    def length(self) -> float:
        return max(self.sides)


@dataclass(frozen=True)
class Material:
    """The coefficients in one part of the cell, and what the schemes derive from them."""

    key: str  # what to put before a key in messages
    box: Box
    divergence_form: bool
    diffusion: Matrix
    drift: Vector
    potential: Expression
    diffusion_name: str = "diffusion"  # or noise, if the case gave that
    fills_cell: bool = False  # otherwise its formulas need only hold in a part of it
    places: Places = field(default_factory=Places, compare=False)

    @property
    def diffusion_key(self) -> str:
        return self.key + self.diffusion_name

    @cached_property
    def diffusion_divergence(self) -> Vector:
        sides = self.box.sides
        return tuple(total(derivative(a, j, sides[j]) for j, a in enumerate(row)) for row in self.diffusion)

    @cached_property
    def velocity(self) -> Vector:
        """The drift v of the divergence form, without the potential's part."""
        if self.divergence_form:
            return self.drift
        return tuple(b - div for b, div in zip(self.drift, self.diffusion_divergence, strict=True))

    @cached_property
    def full_drift(self) -> Vector:
        """The drift b of the nondivergence form, with the potential's part."""
        force = [-derivative(self.potential, j, side) for j, side in enumerate(self.box.sides)]
        spurious = self.diffusion_divergence if self.divergence_form else [ZERO] * len(force)
        return tuple(
            b + div + dot(row, force) for b, div, row in zip(self.drift, spurious, self.diffusion, strict=True)
        )

    @cached_property
    def gamma(self) -> Expression:
        """Cordes' factor, with lengths in units of the longest side so that it has no choice of units."""
        A, b = entries(self.diffusion), self.full_drift
        trace = total(row[i] for i, row in enumerate(self.diffusion))
        return trace / (dot(A, A) + dot(b, b) * self.box.length**2)


@dataclass(frozen=True)
class Medium:
    """The materials of a cell, in the order of the case; None is solid. Formulas alone make one material."""

    box: Box
    divergence_form: bool
    materials: Sequence[Material | None]
    potential: Expression
    source: Vector | None

    @property
    def fluids(self) -> list[Material]:
        """The materials that the particle can enter."""
        return [material for material in self.materials if material is not None]

    def material(self, index: int) -> Material:
        material = self.materials[index]
        assert material is not None, "solid has no cells"
        return material

    def boltzmann_weight(self, least_potential: float) -> Expression:
        """w = exp(−V), with V shifted and capped so that w can neither overflow nor vanish."""
        return apply("exp", -apply("min", self.potential - least_potential, _HIGHEST_POTENTIAL))


def scattered_points(box: Box, count: int) -> Reals:
    """Points that fill the cell evenly and lie on no simple fraction of it."""
    steps = np.sqrt([2.0, 3.0, 5.0, 7.0][: box.dimension])
    return box.origin + np.outer(np.arange(1, count + 1), steps) % 1 * box.sides


def point_text(point: Iterable[float]) -> str:
    return f"y = ({', '.join(f'{x:.6g}' for x in point)})"
