"""The terms of the Fourier basis as a sparse matrix, where their factors are sums of a few waves.

Each wave couples a mode with one other. The flows of the literature have six waves or so, and a product with this
matrix then takes a fraction of the time of the transforms.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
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


def convolution(modes: Modes, waves: Waves, tests: Mapping[Derivative, Complexes], scale: Reals) -> PETSc.Mat:
    """Collective. The identity plus the matrix of the `waves`.

    `tests` are the scaled symbols of φ's derivatives, and `scale` is that of the columns.
    """
    count = scale.size
    first = modes.comm.exscan(count) or 0
    # Each row's entries in this rank's columns, and in the others.
    inside, outside = np.ones(count, PETSc.IntType), np.zeros(count, PETSc.IntType)
    for wave in waves:
        for rows, columns, _, _ in _couplings(modes, wave):
            is_own = (columns >= first) & (columns < first + count)
            inside[rows[is_own]] += 1
            outside[rows[~is_own]] += 1
    limits = np.minimum(inside, count), np.minimum(outside, modes.total - count)
    matrix = preallocated(modes.comm, "baij", 2 * count, 2 * modes.total, 2, limits)

    def add(rows: Indices, columns: Indices, blocks: Reals) -> None:
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=count))).astype(PETSc.IntType)
        matrix.setValuesBlockedCSR(starts, columns.astype(PETSc.IntType), blocks, PETSc.InsertMode.ADD_VALUES)

    add(np.arange(count), first + np.arange(count), np.zeros((count, 4)))
    for wave, amplitudes in waves.items():
        trials = modes.derivatives_at(_partners(modes, wave))
        entries = sum(
            tests[a] * amplitude * (1 if b is None else trials[b]) for (a, b), amplitude in amplitudes.items()
        )
        for rows, columns, shares, sign in _couplings(modes, wave):
            z = shares * np.ravel(entries)[rows]
            add(rows, columns, np.column_stack([z.real, -sign * z.imag, z.imag, sign * z.real]))
    matrix.assemble()
    factors = matrix.createVecRight()
    factors.setArray(scale.repeat(2))
    matrix.diagonalScale(None, factors)
    matrix.shift(1)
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
