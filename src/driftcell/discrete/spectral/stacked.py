"""The members of a family on one small grid of Fourier points, as a stack of dense matrices.

A solve of a few dozen unknowns takes microseconds, and all else in a run takes a thousand times as long. So here the
generator is collocated as it stands, L = A:∇² + b·∇ + ∂ₜ, for all members at once. Its transpose gives the measure.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.discrete.spectral.resonance import resonant_stiffness
from driftcell.formulas.expression import ZERO, Evaluator, entries
from driftcell.model.family import Family
from driftcell.model.unit_cell import IRRATIONALS

_ENTRIES = 2**17  # of the matrices that are held at once, which then stay in the cache


class Solutions(NamedTuple):
    """Each is by member."""

    diffusion: Reals
    drift: Reals
    tails: Reals  # by axis too: the effect on Ā of the shortest waves, relative as in `Spectrum`
    round_off: Reals  # relative. Both errors are infinite where the density is not positive
    peclet: Reals  # of the cell
    forcing: Reals  # the same for the drift as it is written, without the potential's part


class Stack:
    """The `counts` of points along the axes of the family are odd, so that every wave has a derivative."""

    def __init__(self, family: Family, counts: Sequence[int], bands: Sequence[int]) -> None:
        """The waves that count as the shortest span at least `bands`."""
        domain, n = family.domain, len(family.drift)
        self._family, self._counts, self._size = family, tuple(counts), math.prod(counts)
        self._coefficients = Evaluator([*entries(family.diffusion), *family.drift, *family.force])
        self._points: list[Any] = list(domain.origin)
        self._wavenumbers, self._shortest = [], []
        along: list[Any] = [0.0] * domain.dimension
        differences = np.zeros((self._size, self._size), int)
        indices = np.indices(counts).reshape(len(counts), -1)
        for axis, count, band, index in zip(family.axes, counts, bands, indices, strict=True):
            self._points[axis] = domain.axes[axis].points((index / count + IRRATIONALS[axis]) % 1)
            self._wavenumbers.append(k := domain.axes[axis].wavenumbers(index, count))
            self._shortest.append(np.abs(k) > count // 2 - max(2, band, count // 8))
            along[axis] = domain.axes[axis].derivative(k)
            differences = differences * count + np.subtract.outer(index, index) % count
        symbols = [sum(map(np.multiply, row, along)) + np.zeros(self._size) for row in domain.duals]

        def matrix(symbol: Any) -> Reals:
            return np.fft.ifftn(symbol.reshape(counts)).real.ravel()[differences]

        self._slopes = [matrix(symbol) for symbol in symbols[:n]]
        self._in_time = matrix(sum(symbols[n:], np.zeros(self._size)))
        pairs = [(i, j) for i, j in np.ndindex(n, n) if family.diffusion[i][j] is not ZERO]
        self._curvatures = {(i, j): matrix(symbols[i] * symbols[j]) for i, j in pairs}
        self._stiffness = np.abs(symbols) ** 2

    def solve(self, values: Reals) -> Solutions:
        step = max(1, _ENTRIES // self._size**2)
        with np.errstate(all="ignore"):
            parts = [self._solve(values[first : first + step]) for first in range(0, len(values), step)]
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))

    def _solve(self, values: Reals) -> Solutions:
        n, size, length = len(self._slopes), self._size, self._family.domain.length
        at_points = self._coefficients([*self._points, *values.T[:, :, None]])
        columns = np.empty((len(values), size, len(at_points)))  # by member, point and coefficient
        for k, column in enumerate(at_points):
            columns[..., k] = column
        A, b = columns[..., : n * n].reshape(-1, size, n, n), columns[..., n * n : -n]
        weakest = A.diagonal(axis1=2, axis2=3).min(axis=(1, 2))
        slowest = weakest * (math.tau / length) ** 2

        # −L, plus a multiple of the mean, which takes up b̄ and leaves the matrix regular.
        matrices = slowest[:, None, None] / size - self._in_time
        for i, slope in enumerate(self._slopes):
            matrices -= b[..., i, None] * slope
        for (i, j), curvature in self._curvatures.items():
            matrices -= A[..., i, j, None] * curvature
        correctors = np.linalg.solve(matrices, b)
        weights = np.linalg.solve(matrices.transpose(0, 2, 1), np.ones((len(values), size, 1)))[..., 0]
        weights /= weights.sum(axis=1, keepdims=True)

        gradients = np.stack([slope @ correctors for slope in self._slopes], axis=2) + np.eye(n)
        weighted = weights[..., None, None] * A
        diffusion = np.einsum("mpai,mpab,mpbj->mij", gradients, weighted, gradients)
        drift = np.einsum("mp,mpi->mi", weights, b)

        unevenness = np.where(weights.min(axis=1) > 0, weights.max(axis=1) / weights.min(axis=1), math.inf)
        means = weighted.sum(axis=1).diagonal(axis1=1, axis2=2)
        stiffness = means @ self._stiffness[:n] + self._resonant_stiffness(drift, means)
        energy = stiffness * (self._powers(correctors) / diffusion.diagonal(axis1=1, axis2=2)[:, None]).sum(axis=2)
        energy += unevenness[:, None] * self._powers(size * weights) * sum(k**2 for k in self._wavenumbers)
        energy += self._effect_on_means(np.concatenate([A.diagonal(axis1=2, axis2=3), b], axis=2))
        tails = np.stack([np.abs(energy[:, shortest]).sum(axis=1) for shortest in self._shortest], axis=1)
        # The slowest disturbance decays by diffusion across the cell, slowed at worst by the depth of the wells.
        condition = np.abs(matrices.diagonal(axis1=1, axis2=2)).max(axis=1) / slowest
        peclet, forcing = (np.abs(each).max(axis=(1, 2)) * length / weakest for each in (b, columns[..., -n:]))
        round_off = math.ulp(1.0) * (condition + peclet * max(self._counts) / math.tau) * unevenness
        return Solutions((diffusion + diffusion.transpose(0, 2, 1)) / 2, drift, tails, round_off, peclet, forcing)

    def _resonant_stiffness(self, drifts: Reals, diffusions: Reals) -> Reals:
        axes, found = self._family.axes, np.zeros((len(drifts), self._size))
        counts, waves = dict(zip(axes, self._counts, strict=True)), dict(zip(axes, self._wavenumbers, strict=True))
        for member in range(len(drifts) if len(axes) > 1 else 0):
            own = resonant_stiffness(self._family.domain, counts, waves, drifts[member], diffusions[member])
            found[member] = 0.0 if own is None else own
        return found

    def _effect_on_means(self, coefficients: Reals) -> Reals:
        """By member and wave. A coefficient enters Ā and b̄ by its mean, even along an axis that no corrector feels.

        The grid takes the wave that is twice its shortest for a part of the mean, and a spectrum falls geometrically.
        """
        powers, sizes = self._powers(coefficients), np.abs(coefficients).max(axis=1)
        return np.nan_to_num(powers / (sizes * (coefficients.std(axis=1) + math.ulp(1.0) * sizes))[:, None]).sum(axis=2)

    def _powers(self, fields: Reals) -> Reals:
        """The squares of the amplitudes of their waves. They are by member and point, and then by anything."""
        on_grid = fields.reshape(len(fields), *self._counts, -1)
        series = np.fft.fftn(on_grid, axes=range(1, 1 + len(self._counts)), norm="forward")
        return np.abs(series.reshape(fields.shape)) ** 2
