"""The axes on which the generator lives: those of space, and any further ones, such as time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.formulas.expression import ONE, Expression

Derivative = int | None  # along an axis, or the value itself
Pair = tuple[Derivative, Derivative]  # the derivatives of the test function φ and of the unknown ρ in one term


@dataclass(frozen=True)
class Axis:
    """A coordinate that repeats after `length`. Its spectral basis are the Fourier waves."""

    name: str
    length: float
    origin: float = 0.0

    def terms(self, index: int) -> Mapping[Pair, Expression]:
        """What a further axis, the one with this `index`, adds to the form ∫(A∇ρ − ρv)·∇φ of the measure."""
        return {}

    def points(self, fractions: Reals) -> Reals:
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


def _in_place(fft: Any) -> dict[str, bool]:
    return {} if fft is np.fft else {"overwrite_x": True}
