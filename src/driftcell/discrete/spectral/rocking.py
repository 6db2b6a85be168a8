"""A preconditioner for the Fourier basis, where the means of the coefficients over the cell change in time.

With those means, each wave in space has an equation of its own in time, whose matrix is a band in the frequencies.
A force that rocks the whole cell is then inverted exactly, however strong it is and however long the period.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Complexes
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.linalg.operator import describe
from driftcell.model.axes import Derivative
from driftcell.parallel.collective import reduced

Parts = dict[tuple[Derivative, Derivative], Complexes]

_MOST_HARMONICS = 8
_NEGLIGIBLE = 0.02  # beside the diagonal, which is 1


class Rocking:
    """Inverts the identity plus the `harmonics`. Time is the first dimension of the modes."""

    def __init__(self, modes: Modes, harmonics: dict[int, Complexes]) -> None:
        from scipy.linalg.lapack import zgbtrf

        self._modes, self._width = modes, max(map(abs, harmonics))
        width, size = self._width, math.prod(modes.shape)
        band = np.zeros((3 * width + 1, size), complex, order="F")
        band[2 * width] = 1
        for harmonic, by_column in harmonics.items():
            band[2 * width + harmonic] = self._in_lines(by_column)
        self._factors = zgbtrf(band, width, width, overwrite_ab=True)[:2] if size else None

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        from scipy.linalg.lapack import zgbtrs

        with y as image:
            if self._factors:
                shape, (band, pivots) = self._modes.shape, self._factors
                lines = self._in_lines(x.array_r.view(complex).reshape(shape))
                solved = zgbtrs(band, self._width, self._width, lines, pivots)[0].reshape(-1, shape[0])
                image.view(complex)[...] = np.fft.ifftshift(solved.T, 0).ravel()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, "the means of the coefficients over the cell, at each time")

    def _in_lines(self, values: Complexes) -> Complexes:
        """The values made flat, with the frequencies of each wave in space together and in rising order."""
        return np.moveaxis(np.fft.fftshift(values, 0), 0, -1).ravel()


def uniform_parts(modes: Modes, terms: Terms) -> Parts:
    """Collective. By term, the harmonics in time of its mean over the cell. Empty without both space and time."""
    *space, time = modes.axes
    if time in modes.unit_cell.space_axes or not space:
        return {}
    is_uniform = math.prod(modes.wavenumbers[axis] == 0 for axis in space)
    return {
        pair: modes.comm.allreduce((is_uniform * modes.forward(factor)).sum(axis=tuple(range(1, len(modes.shape)))))
        for pair, factor in terms.items()
    }


def rest_of_drift(modes: Modes, terms: Terms, parts: Parts) -> float:
    """Collective. The share of the drift's size that is not in `parts`."""
    drifts = [pair for pair in parts if None in pair]
    whole = sum(modes.mean(terms[pair] ** 2) for pair in drifts)
    uniform = sum(np.vdot(parts[pair], parts[pair]).real for pair in drifts)
    return math.sqrt(max(0, 1 - uniform / whole)) if whole else 1.0


def harmonics_of(
    modes: Modes, parts: Parts, tests: Mapping[Derivative, Complexes], trials: Mapping[Derivative, Complexes]
) -> dict[int, Complexes]:
    """Collective. For each harmonic of `parts` that matters, the entry that it gives each column.

    `tests` and `trials` are the scaled symbols of the derivatives of φ and u.
    """
    if not parts:
        return {}
    count, frequencies, harmonics = modes.resolution[modes.axes[-1]], modes.wavenumbers[modes.axes[-1]], {}
    highest = min(_MOST_HARMONICS, count // 2 - 1)
    for harmonic in (sign * k for k in range(1, highest + 1) for sign in (1, -1)):
        entries = sum(np.roll(tests[a], -harmonic, 0) * part[harmonic] * trials[b] for (a, b), part in parts.items())
        entries = np.where(2 * np.abs(frequencies + harmonic) < count, entries, 0)
        if reduced(modes.comm, np.abs(entries).max(initial=0), MPI.MAX) > _NEGLIGIBLE:
            harmonics[harmonic] = entries
    return harmonics
