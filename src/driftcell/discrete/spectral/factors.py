"""A direct solver for the sparse matrix of a few waves, which factorises only the unknowns that a load reaches.

The waves of a flow often connect only some of the modes. If the medium also has a centre of symmetry, the cosines
about that centre do not mix with the sines. A cellular flow thus leaves a quarter of the unknowns.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Complexes, Indices
from driftcell.discrete.spectral.convolution import Band, Waves, sparse_matrix
from driftcell.discrete.spectral.modes import Modes
from driftcell.linalg.operator import describe
from driftcell.simplicial.graphs import edge_components

_CENTRES = (0, 0.25, 0.5, 0.75)  # in sides: where formulas in sines and cosines have theirs
_ROUND_OFF = 1e-12  # of the largest entry
_UNREACHED = 1e-8  # of a residual. Should such a part matter, it is all of the next one


class Factors:
    """Collective. Each rank holds all of them, since PETSc's own factorisation is serial.

    It does not pivot, which a definite symmetric part allows. That makes it quicker than MUMPS.
    """

    def __init__(self, modes: Modes, waves: Waves, bands: Sequence[Band]) -> None:
        self._comm, self._first = modes.comm, modes.comm.exscan(np.prod(modes.shape)) or 0
        phases = np.broadcast_to(modes.phases(modes.wavenumbers, _centre(modes, waves)), modes.shape)
        self._phases = self._gathered(phases.ravel())
        self._bands = [self._about_centre(band) for band in bands]
        largest = max(np.abs(band.entries).max(initial=0) for band in self._bands)
        is_real = all(np.abs(band.entries.imag).max(initial=0) <= _ROUND_OFF * largest for band in self._bands)
        self._parts: list[int | None] = [0, 1] if is_real else [None]
        rows, columns = (np.concatenate([band[k] for band in self._bands]) for k in (0, 1))
        count, self._labels = edge_components(modes.total, rows, columns)
        self._is_factorised = {part: np.zeros(count, bool) for part in self._parts}
        self._blocks: list[tuple[Indices, int | None, PETSc.PC]] = []

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        pairs = (self._phases * self._gathered(x.array_r.view(complex))).view(float).reshape(-1, 2)
        squares, solution = pairs**2, np.zeros_like(pairs)
        for part, is_done in self._is_factorised.items():
            shares = np.bincount(self._labels, squares.sum(axis=1) if part is None else squares[:, part])
            is_new = (shares > _UNREACHED**2 * squares.sum()) & ~is_done
            if is_new.any():
                self._factorise(np.flatnonzero(is_new[self._labels]), part)
                is_done |= is_new
        for numbers, part, factors in self._blocks:
            place = numbers if part is None else (numbers, part)
            image, load = factors.getOperators()[0].createVecs()
            load.setArray(pairs[place].ravel())
            factors.apply(load, image)
            solution[place] = image.array_r.reshape(solution[place].shape)
        own = slice(self._first, self._first + y.getLocalSize() // 2)
        y.setArray((solution.view(complex)[own, 0] * self._phases[own].conj()).view(float))

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, "LU factors for the modes that the loads reach")

    def _gathered(self, own: np.ndarray) -> np.ndarray:
        return own if self._comm.size == 1 else np.concatenate(self._comm.allgather(own))

    def _about_centre(self, band: Band) -> Band:
        """With all its rows, and without its zeros."""
        rows, columns, entries = (self._gathered(each[band.entries != 0]) for each in band[:3])
        partners = self._phases[columns]
        return Band(
            rows, columns, entries * self._phases[rows] * (partners.conj() if band.sign > 0 else partners), band.sign
        )

    def _factorise(self, numbers: Indices, part: int | None) -> None:
        """Of these modes, which are coupled with no others."""
        places = np.full(len(self._labels), -1)
        places[numbers] = np.arange(len(numbers))
        bands = []
        for rows, columns, entries, sign in self._bands:
            inside = np.flatnonzero(places[rows] >= 0)
            bands.append(Band(places[rows[inside]], places[columns[inside]], entries[inside], sign))
        factors = PETSc.PC().create(PETSc.COMM_SELF)
        factors.setOperators(sparse_matrix(bands, len(numbers), MPI.COMM_SELF, part))
        factors.setType("lu")
        self._blocks.append((numbers, part, factors))


def _centre(modes: Modes, waves: Waves) -> dict[int, float]:
    """The point about which the terms with one derivative come closest to being odd, and the others even."""
    amplitudes = {
        (wave, pair): amplitude * 1j ** pair.count(None) for wave in waves for pair, amplitude in waves[wave].items()
    }
    wavenumbers = dict(zip(modes.axes, np.transpose([wave for wave, _ in amplitudes]), strict=True))
    values: Complexes = np.array([*amplitudes.values()])
    centres = [dict(zip(modes.axes, each, strict=True)) for each in itertools.product(_CENTRES, repeat=len(modes.axes))]
    return min(centres, key=lambda centre: np.abs((values * modes.phases(wavenumbers, centre)).imag).sum())
