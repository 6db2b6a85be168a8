"""The terms of the Fourier basis as a sparse matrix, where their factors are sums of a few waves.

Each wave couples a mode with one other. The flows of the literature have six waves or so, and a product with this
matrix then takes a fraction of the time of the transforms.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Complexes, Indices, Reals
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.linalg.ladder import can_factorise
from driftcell.linalg.operator import preallocated
from driftcell.model.axes import Derivative, Pair

_MOST_WAVES = 16  # beyond them the transforms are as quick
_ROUND_OFF = 1e-13  # of a factor's largest coefficient

Wave = tuple[int, ...]  # its wavenumbers along the axes that matter
Waves = dict[Wave, dict[Pair, complex]]  # with the amplitude that each has in each term


def few_waves(modes: Modes, terms: Terms) -> Waves:
    """Collective. Those of the `terms`, or none if they have too many."""
    waves: Waves = {}
    for pair, factor in terms.items():
        for wave, amplitude in _waves(modes, factor):
            waves.setdefault(wave, {})[pair] = amplitude
    return waves if len(waves) <= _MOST_WAVES else {}


class Band(NamedTuple):
    """Entries beside the identity, at most one in a row. Rows and columns have the numbers of PETSc's modes."""

    rows: Indices
    columns: Indices
    entries: Complexes
    sign: int  # −1 if they multiply the conjugates of the unknowns


def bands_of(modes: Modes, waves: Waves, tests: Mapping[Derivative, Complexes], scale: Reals) -> list[Band]:
    """Collective. This rank's rows of the matrix of the `waves`.

    `tests` are the scaled symbols of φ's derivatives, and `scale` is that of the columns.
    """
    first, scales = modes.comm.exscan(scale.size) or 0, np.concatenate(modes.comm.allgather(scale))
    bands = []
    for wave, amplitudes in waves.items():
        trials = modes.derivatives_at(_partners(modes, wave))
        entries = sum(
            tests[a] * (amplitude * (trials[b] if isinstance(b, int) else 1))
            for (a, b), amplitude in amplitudes.items()
        )
        for rows, columns, shares, sign in _couplings(modes, wave):
            bands.append(Band(first + rows, columns, shares * scales[columns] * np.ravel(entries)[rows], sign))
    return bands


def sparse_matrix(bands: Sequence[Band], count: int, comm: MPI.Comm, part: int | None = None) -> PETSc.Mat:
    """Collective. The identity plus the `bands`, of which this rank has `count` rows. Its unknowns are pairs.

    Real entries do not mix the two of a pair, and a `part` of 0 or 1 then gives the matrix for one of them.
    """
    first, total = comm.exscan(count) or 0, comm.allreduce(count)
    diagonal = first + np.arange(count)
    bands = [Band(diagonal, diagonal, np.ones(count, complex), 1), *bands]
    # Each row's entries in this rank's columns, and in the others.
    inside, outside = np.zeros((2, count), PETSc.IntType)
    for band in bands:
        is_own = (band.columns >= first) & (band.columns < first + count)
        inside[band.rows[is_own] - first] += 1
        outside[band.rows[~is_own] - first] += 1
    limits = np.minimum(inside, count), np.minimum(outside, total - count)
    kind, size = ("baij", 2) if part is None else ("aij", 1)
    matrix = preallocated(comm, kind, size * count, size * total, size, limits)
    for rows, columns, z, sign in bands:
        if part is None:
            values = np.column_stack([z.real, -sign * z.imag, z.imag, sign * z.real])
        else:
            values = sign**part * z.real
        starts = np.append(0, np.cumsum(np.bincount(rows - first, minlength=count))).astype(PETSc.IntType)
        matrix.setValuesBlockedCSR(starts, columns.astype(PETSc.IntType), values, PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()
    return matrix


def factorising_iterations(points: Sequence[int], reach: int) -> float:
    """How many iterations of LSQR take as long as the LU factors. Infinite unless these are those of a plane.

    `points` are those along the axes that matter, and `reach` is the greatest wavenumber of the coefficients.
    """
    unknowns = math.prod(points) * reach**2  # shorter waves widen the separators
    return 2 * unknowns**1.5 / math.prod(points) if len(points) == 2 and can_factorise(2, unknowns) else math.inf


def _waves(modes: Modes, factor: Reals) -> list[tuple[Wave, complex]]:
    """Collective. The waves of a factor with their amplitudes; or, if it has too many, enough to show that."""
    series = modes.forward(factor)
    largest = modes.comm.allreduce(np.abs(series).max(initial=0), max)
    places = np.flatnonzero(np.abs(series) > _ROUND_OFF * largest)[: _MOST_WAVES + 1]
    numbers = np.transpose([np.broadcast_to(k, modes.shape).flat[places] for k in modes.wavenumbers.values()])
    own = list(zip(map(tuple, numbers.tolist()), series.flat[places].tolist(), strict=True))
    found = [entry for entries in modes.comm.allgather(own) for entry in entries]
    halved = modes.resolution[modes.axes[0]]
    return found + [(tuple(-k for k in wave), z.conjugate()) for wave, z in found if 2 * wave[0] % halved]


def _partners(modes: Modes, wave: Wave) -> dict[int, Indices]:
    """By axis, the wavenumbers of the modes that `wave` takes to this rank's."""
    return {
        axis: modes.wrapped(axis, k - step) for (axis, k), step in zip(modes.wavenumbers.items(), wave, strict=True)
    }


def _couplings(modes: Modes, wave: Wave) -> Iterator[tuple[Indices, Indices, Reals, int]]:
    """Local rows, their columns, the share of the entry, and 1; and the same with −1 for conjugates.

    Half of the modes are held only as the conjugates of their mirror images. Those between the halves are held twice.
    """
    partners = _partners(modes, wave)
    for sign in (1, -1):
        mirrored = {axis: sign * k for axis, k in partners.items()}
        shares = np.broadcast_to((1 + np.sign(mirrored[modes.axes[0]])) / 2, modes.shape).ravel()
        rows = np.flatnonzero(shares)
        yield rows, modes.global_numbers(mirrored)[rows], shares[rows], sign
