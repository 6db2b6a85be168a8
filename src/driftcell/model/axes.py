"""The axes on which the generator lives: those of space, and any further ones, which are the variables and time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.formulas.expression import ONE, ZERO, Expression, Matrix, apply, by_material, coordinate, entries
from driftcell.model.bases import Basis, Cosines, Hermite, Pieces, Waves


class Jump(NamedTuple):
    """In place of a derivative along discrete states: the change from each to that `step` further, in a cycle."""

    axis: int
    step: int


Derivative = int | Jump | None  # along an axis, or the value itself
Pair = tuple[Derivative, Derivative]  # the derivatives of the test function φ and of the unknown ρ in one term


@dataclass(frozen=True)
class Axis:
    """A coordinate that repeats after `length`. Its spectral basis are the Fourier waves."""

    name: str
    length: float
    origin: float = 0.0

    is_periodic: ClassVar[bool] = True

    def terms(self, index: int) -> Mapping[Pair, Expression]:
        """What a further axis, the one with this `index`, adds to the form ∫(A∇ρ − ρv)·∇φ of the measure."""
        return {}

    def basis(self, count: int, ends: tuple[float, ...] | None = None) -> Basis:
        """Its functions in a model with variables. `ends` are those of the pieces, if the formulas have breaks."""
        return Pieces(count, ends, is_periodic=True) if ends else Waves(count, self.origin, self.length)

    def points(self, fractions: Reals) -> Reals:
        return self.origin + self.length * fractions

    def sample(self, fractions: Reals) -> Reals:
        """Values of the coordinate at which formulas are examined, from numbers between 0 and 1."""
        return self.origin + self.length * fractions

    def wavenumbers(self, indices: Indices, count: int) -> Indices:
        """The wavenumbers nearest to 0 that look like `indices` at `count` points."""
        return (indices + count // 2) % count - count // 2

    def derivative(self, wavenumbers: Indices) -> Complexes:
        """The factor by which the derivative multiplies each wave."""
        return 2j * math.pi / self.length * wavenumbers

    def forward(self, values: Complexes, dimension: int, fft: Any) -> Complexes:
        """The coefficients along one dimension of an array, which is used up. `fft` is NumPy's or SciPy's."""
        return fft.fft(values, axis=dimension, norm="forward", **_in_place(fft))

    def backward(self, coefficients: Complexes, dimension: int, fft: Any) -> Complexes:
        """The inverse of `forward`."""
        return fft.ifft(coefficients, axis=dimension, norm="forward", **_in_place(fft))

    def counts(self, least: int) -> Iterator[int]:
        """The numbers of points through which it is refined: even ones, whose transforms are quick.

        With an even number, a flow of long waves stays exactly skew.
        """
        return (count for count in itertools.count(least + least % 2, 2) if 30**20 % count == 0)


@dataclass(frozen=True)
class Time(Axis):
    """One period of coefficients that repeat in time. It adds the term ∫φ∂ₜρ."""

    def terms(self, index: int) -> Mapping[Pair, Expression]:
        return {(None, index): ONE}


@dataclass(frozen=True)
class Variable(Axis):
    """A further coordinate of the particle, with the coefficients of its own motion. These may use every axis."""

    is_periodic: ClassVar[bool] = False

    @property
    def coefficients(self) -> list[tuple[str, Expression]]:
        """Each of its formulas, after its key in the case."""
        return []


@dataclass(frozen=True)
class Continuous(Variable):
    """A variable that drifts and diffuses, with a noise of its own. `Model` applies the form and the potential."""

    drift: Expression = ZERO
    diffusion: Expression = ZERO
    diffusion_name: str = "diffusion"  # or noise, if the case gave that

    @property
    def diffusion_key(self) -> str:
        return f"variables.{self.name}.{self.diffusion_name}"

    @property
    def coefficients(self) -> list[tuple[str, Expression]]:
        return [(self.diffusion_key, self.diffusion), (f"variables.{self.name}.drift", self.drift)]


@dataclass(frozen=True)
class Angle(Continuous):
    """A variable that repeats after `length`."""

    is_periodic: ClassVar[bool] = True


@dataclass(frozen=True)
class Walled(Continuous):
    """A variable between reflecting walls, at `origin` and `length` above it."""

    def basis(self, count: int, ends: tuple[float, ...] | None = None) -> Basis:
        return Pieces(count, ends or (self.origin, self.origin + self.length), is_periodic=False)


@dataclass(frozen=True)
class Unbounded(Continuous):
    """A variable on the whole real line. Its origin and length are only a window in which formulas are examined."""

    length: float = 8.0
    origin: float = -4.0

    def basis(self, count: int, ends: tuple[float, ...] | None = None) -> Basis:
        """It has yet to be moved to where the particle goes."""
        return Hermite(count, centre=0.0, width=1.0)


@dataclass(frozen=True)
class States(Variable):
    """A variable that jumps between the values 0, 1, …, of which there are `length`."""

    rates: Matrix = ()  # [i][j] from state i to state j, with a zero diagonal. They may test for a material

    @property
    def count(self) -> int:
        return round(self.length)

    @property
    def coefficients(self) -> list[tuple[str, Expression]]:
        found, own = by_material(entries(self.rates)), f"variables.{self.name}."
        return [(f"{material or own}rates", rate) for material, rates in found.items() for rate in rates]

    def terms(self, index: int) -> Mapping[Pair, Expression]:
        terms: dict[Pair, Expression] = {}
        for step in range(1, self.count):
            rate = ZERO
            for state, row in enumerate(self.rates):
                rate = apply("where", apply("equal", coordinate(index), state), row[(state + step) % self.count], rate)
            terms[Jump(index, step), None] = -rate
        return terms

    def basis(self, count: int, ends: tuple[float, ...] | None = None) -> Basis:
        return Cosines(self.count)

    def sample(self, fractions: Reals) -> Reals:
        return np.minimum(np.floor(self.length * fractions), self.length - 1)


def _in_place(fft: Any) -> dict[str, bool]:
    return {} if fft is np.fft else {"overwrite_x": True}
