"""The functions along one axis, of which the spectral basis with variables is the product.

Each basis is orthonormal under a probability measure, and starts with the constant 1. A density is such a function
times the density of that measure. A larger basis starts with the functions of a smaller one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from driftcell.base.arrays import Indices, Reals

_ROUND_OFF = 3e-14  # of the greatest that an integral could be. It grows with the number of functions
_OVERSAMPLING = 1.5  # nodes over functions
_HERMITE_MARGIN = 7.0  # widths beyond the last turning point, where the functions have died away
_RESCALED_EVERY = 16  # steps of Hermite's recurrence
_LEAST_LOGARITHM = -300.0  # products of smaller values would be denormal, and slow


@dataclass(frozen=True)
class Basis(ABC):
    """Tables have a row for each of the `nodes`, times the root of its weight, and a column for each function."""

    count: int  # by which it is refined
    least_nodes: int = field(default=0, kw_only=True)

    word: ClassVar[str] = "polynomials"

    @property
    def size(self) -> int:
        return self.count

    @property
    def levels(self) -> Indices:
        """The wavenumber or the degree of each function."""
        return np.arange(self.size)

    @property
    def stride(self) -> int:
        """How many functions each further level has."""
        return 1

    @property
    @abstractmethod
    def quadrature(self) -> tuple[Reals, Reals]:
        """The nodes and the logarithms of their weights, which may be too small for a double."""

    @abstractmethod
    def functions(self, points: Reals, logarithms: Reals | float = 0.0) -> Reals:
        """(point, function). Each row is times the exponential of its entry in `logarithms`."""

    @abstractmethod
    def densities(self, points: Reals) -> Reals:
        """The functions times the density of the measure."""

    @abstractmethod
    def slopes(self, points: Reals) -> Reals:
        """The derivatives of the functions."""

    @property
    def nodes(self) -> Reals:
        return self.quadrature[0]

    @cached_property
    def table(self) -> Reals:
        return self.functions(self.nodes, self.quadrature[1] / 2)

    def slope_table(self, of_densities: bool) -> Reals:
        """The derivatives of the functions, or those of the densities over the density of the measure."""
        return self.table[:, :1] * self.slopes(self.nodes)

    def integrals(self, values: Reals | None, of_slopes: tuple[bool, bool]) -> Reals:
        """Of a factor, from its `values` at the nodes, times each function and each density, or times their slopes."""
        tests, trials = (self.slope_table(bool(k)) if is_slope else self.table for k, is_slope in enumerate(of_slopes))
        return integrals(tests, values, trials)

    def resized(self, count: int) -> Basis:
        """With that count, or with the least that has two levels beside the constant."""
        return replace(self, count=max(count, 2 * self.stride + 2))

    def with_jumps(self) -> Basis:
        """One with the same nodes that also holds functions which jump where its pieces meet."""
        return self


@dataclass(frozen=True)
class Waves(Basis):
    """1, and then the cosine and the sine of each wavenumber below half of `count`, which counts points."""

    origin: float
    length: float

    word = "Fourier points"

    @property
    def size(self) -> int:
        return (self.count - 1) | 1

    @property
    def levels(self) -> Indices:
        return (np.arange(self.size) + 1) // 2

    @property
    def stride(self) -> int:
        return 2

    @cached_property
    def quadrature(self) -> tuple[Reals, Reals]:
        # An even number keeps the symmetries of half a period, and a formula may be 0/0 at a simple fraction.
        count = 2 * math.ceil(max(_OVERSAMPLING * self.count, self.least_nodes) / 2)
        return self.origin + self.length * (np.arange(count) + math.sqrt(2) - 1) / count, np.full(
            count, -math.log(count)
        )

    def functions(self, points: Reals, logarithms: Reals | float = 0.0) -> Reals:
        turns = np.outer((points - self.origin) / self.length, np.arange(self.size // 2 + 1))
        values = math.sqrt(2) * np.exp(2j * math.pi * (turns % 1)).view(float)[:, 1:]
        values[:, 0] = 1
        return values * np.exp(logarithms)[..., None]

    def densities(self, points: Reals) -> Reals:
        return self.functions(points) / self.length

    def slopes(self, points: Reals) -> Reals:
        values, rates = self.functions(points), math.tau / self.length * self.levels[1::2]
        slopes = np.zeros_like(values)
        slopes[:, 1::2], slopes[:, 2::2] = -rates * values[:, 2::2], rates * values[:, 1::2]
        return slopes


@dataclass(frozen=True)
class Pieces(Basis):
    """Functions that are a polynomial between each two of the `ends`. With one piece they are Legendre's."""

    ends: tuple[float, ...]
    is_periodic: bool
    may_jump: bool = False

    @property
    def size(self) -> int:
        """On a circle it is odd. Otherwise the basis would not see the derivative of some function besides 1."""
        if self.may_jump:
            return self.stride * (self._degree + 1)
        return self._continuous_size

    @property
    def levels(self) -> Indices:
        first = self.stride if self.may_jump else int(not self.is_periodic)
        return np.append(0, (np.arange(1, self.size) - first) // self.stride + 1)

    @property
    def stride(self) -> int:
        return len(self.ends) - 1

    @cached_property
    def quadrature(self) -> tuple[Reals, Reals]:
        count = math.ceil(_OVERSAMPLING * self._degree) + 2
        nodes, weights = np.polynomial.legendre.leggauss(count)
        parts = max(1, math.ceil(self.least_nodes / self.stride / count))
        cuts = np.interp(np.arange(parts * self.stride + 1) / parts, np.arange(self.stride + 1), self.ends)
        widths = np.diff(cuts)[:, None]
        shares = widths * weights / 2 / (self.ends[-1] - self.ends[0])
        return (cuts[:-1, None] + widths * (nodes + 1) / 2).ravel(), np.log(shares).ravel()

    def functions(self, points: Reals, logarithms: Reals | float = 0.0) -> Reals:
        return self._combined(points, self._in_legendre) * np.exp(logarithms)[..., None]

    def densities(self, points: Reals) -> Reals:
        is_inside = self.is_periodic | ((points >= self.ends[0]) & (points <= self.ends[-1]))
        return self.functions(points) * is_inside[:, None] / (self.ends[-1] - self.ends[0])

    def slopes(self, points: Reals) -> Reals:
        derivatives = np.polynomial.legendre.legder(self._in_legendre, axis=1)
        return self._combined(points, derivatives * 2 / np.diff(self.ends)[:, None, None])

    def with_jumps(self) -> Basis:
        return replace(self, may_jump=self.stride > 1 or self.is_periodic)

    @property
    def _continuous_size(self) -> int:
        return (self.count - 1) | 1 if self.is_periodic else self.count

    @property
    def _degree(self) -> int:
        return max(1, math.ceil((self._continuous_size - (not self.is_periodic)) / self.stride))

    @cached_property
    def _in_legendre(self) -> Reals:
        """(piece, degree, function): 1, the steps or the hats, and then each degree in turn, made orthonormal."""
        pieces, degree = self.stride, self._degree
        unit = np.eye(pieces * (degree + 1)).reshape(pieces, degree + 1, -1).T  # (entry, degree, piece)
        if self.may_jump:
            first, higher = unit[:, 0, 1:], unit[:, 1:]
        else:
            rising, falling = unit[:, 0] + unit[:, 1], unit[:, 0] - unit[:, 1]
            first = rising[:, :-1] + falling[:, 1:]
            first = first if self.is_periodic else np.column_stack([first, rising[:, -1]])
            higher = unit[:, 2:] - unit[:, :-2]
        columns = np.column_stack([unit[:, 0].sum(axis=1), first, higher.reshape(len(unit), -1)])[:, : self.size]
        shares = np.diff(self.ends) / (self.ends[-1] - self.ends[0])
        norms = np.sqrt(np.outer(shares, 1 / (2 * np.arange(degree + 1) + 1))).reshape(-1, 1)
        orthonormal, triangle = np.linalg.qr(norms * columns)
        found = (orthonormal * np.sign(triangle.diagonal()) / norms).reshape(pieces, degree + 1, -1)
        found[:, 1:, 0] = 0  # so that 1 has no slope at all
        return found

    def _combined(self, points: Reals, coefficients: Reals) -> Reals:
        ends = np.array(self.ends)
        if self.is_periodic:
            points = ends[0] + (points - ends[0]) % (ends[-1] - ends[0])
        points = points.clip(ends[0], ends[-1])
        pieces = np.searchsorted(ends[1:-1], points, side="right")
        inside = 2 * (points - ends[pieces]) / np.diff(ends)[pieces] - 1
        legendre = np.polynomial.legendre.legvander(inside, coefficients.shape[1] - 1)
        values = np.empty((len(points), self.size))
        for piece, each in enumerate(coefficients):
            values[pieces == piece] = legendre[pieces == piece] @ each
        return values


@dataclass(frozen=True)
class Hermite(Basis):
    """Hermite's polynomials, under the Gaussian of that centre and standard deviation."""

    centre: float
    width: float

    word = "Hermite functions"

    @cached_property
    def quadrature(self) -> tuple[Reals, Reals]:
        """The trapezoidal rule, which is as exact for these as that of Gauss, and needs no eigenvalues."""
        reach = 2 * math.sqrt(self.count) + _HERMITE_MARGIN
        step = math.tau / (2 * _OVERSAMPLING * math.sqrt(self.count) + _HERMITE_MARGIN)
        half = max(math.ceil(reach / step), self.least_nodes // 2)
        z = (np.arange(-half, half) + 0.5) * reach / half
        return self.centre + self.width * z, math.log(reach / half / math.sqrt(math.tau)) - z**2 / 2

    def functions(self, points: Reals, logarithms: Reals | float = 0.0) -> Reals:
        z = (points - self.centre) / self.width
        values, before, current = np.empty((self.size, len(z))), np.zeros(len(z)), np.ones(len(z))
        for first in range(0, self.size, _RESCALED_EVERY):  # far out, the polynomials alone would overflow
            sizes = np.hypot(before, current)
            before, current, logarithms = before / sizes, current / sizes, logarithms + np.log(sizes)
            factors = np.where(logarithms > _LEAST_LOGARITHM, np.exp(logarithms), 0.0)
            for n in range(first, min(first + _RESCALED_EVERY, self.size)):
                values[n] = current * factors
                before, current = current, (z * current - math.sqrt(n) * before) / math.sqrt(n + 1)
        return values.T

    def densities(self, points: Reals) -> Reals:
        z = (points - self.centre) / self.width
        return self.functions(points, -(z**2) / 2 - math.log(math.sqrt(math.tau) * self.width))

    def slopes(self, points: Reals) -> Reals:
        return self._lowered(self.functions(points))

    def slope_table(self, of_densities: bool) -> Reals:
        lowered = self._lowered(self.table)
        return lowered - (self.nodes[:, None] - self.centre) / self.width**2 * self.table if of_densities else lowered

    def integrals(self, values: Reals | None, of_slopes: tuple[bool, bool]) -> Reals:
        """A slope is one step down the functions, and one up the densities. So one product of tables serves all."""
        key = None if values is None else values.tobytes()
        if key not in self._products:
            self._products[key] = (
                np.eye(self.size + 1) if values is None else integrals(self._wider, values, self._wider)
            )
        found, rates = self._products[key], np.sqrt(np.arange(self.size + 1)) / self.width
        found = np.roll(found, 1, axis=0) * rates[:, None] if of_slopes[0] else found
        return -found[:-1, 1:] * rates[1:] if of_slopes[1] else found[:-1, :-1]

    @cached_property
    def table(self) -> Reals:
        return self._wider[:, :-1]

    @cached_property
    def _wider(self) -> Reals:
        """The table, with one more function."""
        return replace(self, count=self.count + 1).functions(self.nodes, self.quadrature[1] / 2)

    @cached_property
    def _products(self) -> dict[bytes | None, Reals]:
        return {}

    def _lowered(self, values: Reals) -> Reals:
        return np.roll(values, 1, axis=1) * (np.sqrt(self.levels) / self.width)


@dataclass(frozen=True)
class Cosines(Basis):
    """All functions of `count` states. They are the cosines of the discrete transform, so that the first is 1."""

    word = "states"

    @cached_property
    def quadrature(self) -> tuple[Reals, Reals]:
        return np.arange(self.count, dtype=float), np.full(self.count, -math.log(self.count))

    def functions(self, points: Reals, logarithms: Reals | float = 0.0) -> Reals:
        values = math.sqrt(2) * np.cos(np.outer(points + 0.5, self.levels) * math.pi / self.count)
        values[:, 0] = 1
        return values * np.exp(logarithms)[..., None]

    def densities(self, points: Reals) -> Reals:
        return self.functions(points) / self.count

    def resized(self, count: int) -> Basis:
        return self

    def slopes(self, points: Reals) -> Reals:
        raise TypeError("states have no derivative")


def integrals(tests: Reals, values: Reals | None, trials: Reals) -> Reals:
    """Of a factor between two tables. Round-off is made 0, which keeps the matrix sparse and 1 in its kernel."""
    values = np.ones(len(tests)) if values is None else values
    matrix = tests.T @ (values[:, None] * trials)
    bounds = np.outer(*(np.sqrt(np.einsum("q,qi,qi->i", np.abs(values), each, each)) for each in (tests, trials)))
    return np.where(np.abs(matrix) > max(_ROUND_OFF, math.ulp(1.0) * len(matrix)) * bounds, matrix, 0.0)


def along(matrix: Reals, array: Reals, dimension: int) -> Reals:
    """The product of `matrix` with one dimension of `array`."""
    before, count, after = array.shape[:dimension], array.shape[dimension], array.shape[dimension + 1 :]
    if math.prod(after) == 1:
        product = array.reshape(math.prod(before), count) @ matrix.T
    else:
        product = np.ascontiguousarray(matrix) @ array.reshape(math.prod(before), count, math.prod(after))
    return product.reshape(*before, len(matrix), *after)
