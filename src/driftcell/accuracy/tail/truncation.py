"""The error of the Fourier basis, and the numbers of points that make it small.

Three things add up: the change from a coarser grid, the energy of the shortest waves of the solution, and what the
grid misses of the coefficients. Any one of them alone can be small by chance.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from driftcell.accuracy.limit import LEAD, MARGIN, Limit, known, settling
from driftcell.accuracy.one_level import OneLevel
from driftcell.accuracy.samples import Role, Sample, Sampler, Step
from driftcell.base.arrays import Reals
from driftcell.discrete.generator import LEAST_ERROR
from driftcell.discrete.spectral.basis import Spectral
from driftcell.mesh.mesh import Geometry
from driftcell.model.peaks import Peaks
from driftcell.parallel.collective import on_first_rank

_FEWEST, _TOO_FEW = 8, 3  # points along an axis that matters: of a ladder, and of a grid to compare with
_GROWTH, _FAST_GROWTH = 1.2, 1.45  # at least, and while the goal is far
_PLANE_GROWTH = 1.3  # doubles the work, as the least does in 3D. Closer grids would cost more in all than they save
_FAR = 100  # times the tolerance
_SETTLED = 1e-3  # of the tolerance: an axis with no more error gets no more points
_TAIL_SAFETY = 3  # makes up for a spectrum that falls only as a power
_FASTEST_FALL = 0.01  # from one band to the next; a faster one may end in a slow tail
_CHANGE_SAFETY = 5  # on the part of the error that a change leaves, as the tails show it
_SLOWEST = 20.0  # the most by which slow convergence multiplies a change
_COARSER = 0.75  # the points of the grid that another is compared with
_CHEAP = 2**15  # points of a finer grid to compare with


class Truncation:
    """Collective throughout. Errors are relative to Ā."""

    def __init__(self, sampler: Sampler) -> None:
        assert isinstance(sampler.discretisation, Spectral)
        basis, self._unresolved = sampler.discretisation, sampler.unresolved
        self.axes, self.grid, self._domain = basis.model.waving_axes, basis.grid, basis.model.domain
        self._spectra = on_first_rank(basis.comm, lambda: basis.analysis.spectra)
        self._comm = basis.comm
        self._peaks: dict[tuple[int, int], Peaks] = {}

    def missed(self, axis: int, points: int, size: float | None = None) -> float:
        """The effect of what so many points miss of the coefficients: on an Ā of norm `size`, or on any."""
        features, defects = self._unresolved.features, self._spectra[axis].missed(points)
        if size is None:
            return float(2 * defects.max(initial=0))
        count = len(features.columns)
        return features.effect(defects[:count], size) + float(defects[count:].max(initial=0))

    def in_peaks(self, axis: int, points: int, size: float) -> float:
        """Likewise of the peaks between the points, which the lines of the spectra may step over too."""
        features, places = self._unresolved.features, self._unresolved.possible_peaks
        if not len(places):
            return 0.0
        if (axis, points) not in self._peaks:
            cells = np.full(places.shape, 1 / points)
            self._peaks[axis, points] = on_first_rank(self._comm, lambda: Peaks.at(features, places, cells, [axis]))
        peaks = self._peaks[axis, points]
        return features.effect(peaks.defects, size) + peaks.short_circuit(features, size)

    def unseen(self, sample: Sample) -> float:
        """The effect of all that its grid misses of the coefficients."""
        counts = sample.geometry.counts
        missed = sum(sample.at_worst(partial(self.missed, axis, counts[axis])) for axis in self.axes)
        missed += sum(sample.at_worst(partial(self.in_peaks, axis, counts[axis])) for axis in self.axes)
        return missed + sample.at_worst(self._unresolved.beyond_sampling)

    def tail(self, axis: int, amounts: Reals) -> float:
        """What `amounts`, by wavenumber, would add up to beyond their end, to judge by the last two bands of them."""
        last, before, _ = self._bands(axis, amounts)
        return float(last * _TAIL_SAFETY * np.clip(last / before if before else 1, _FASTEST_FALL, 1))

    def tails(self, sample: Sample) -> dict[int, float]:
        assert sample.spectrum
        return {axis: self.tail(axis, energies) for axis, energies in sample.spectrum.energies.items()}

    def limit(self, fine: Sample, coarse: Sample | None) -> Limit:
        """The values of `fine`, with their error if `coarse` can show it."""
        if coarse is None:
            return Limit(fine.values, noise=fine.solver_error)
        tail, before = sum(self.tails(fine).values()), sum(self.tails(coarse).values())
        # A change is about the error of the coarser grid. Where the tail falls slowly, it is only a part of it.
        factor = 1.0
        if before > max(coarse.solver_error, LEAST_ERROR):
            factor = float(np.clip(_CHANGE_SAFETY * tail / max(before - tail, 1e-300), 1, _SLOWEST))
        rest = tail + self.unseen(fine) + fine.solver_error
        changes = {name: factor * value.distance(coarse.values[name]) for name, value in fine.values.items()}
        error = changes[LEAD] + rest
        errors = {name: changes[name] + error * fine.values[name].scale for name in settling(fine.values)}
        return Limit(fine.values, known(fine.values[LEAD].relative(error)), errors, noise=fine.solver_error)

    def resolving(self, error: float, most: int) -> dict[int, int | None]:
        """By axis, the fewest points that miss no more than `error` of the coefficients. None if `most` do not."""
        return {
            axis: next((count for count in self._counts(axis, most) if self.missed(axis, count) <= error), None)
            for axis in self.axes
        }

    def points(self, geometry: Geometry) -> int:
        """Those that are computed with, which leaves out the axes on which nothing depends."""
        return math.prod(geometry.counts[axis] for axis in self.axes)

    def before(self, counts: dict[int, int]) -> Geometry:
        """The grid from which `finer` goes on to about `counts`."""
        return self.grid(
            {axis: max(self._counts(axis, count / _GROWTH), default=_FEWEST) for axis, count in counts.items()}
        )

    def finer(self, geometry: Geometry, sample: Sample | None, tolerance: float) -> Geometry:
        """More points along the axes on which `sample` has an error that matters. Without one, along all."""
        errors, resolution = dict.fromkeys(self.axes, math.inf), geometry.counts
        if sample:
            errors = {axis: tail + self.missed(axis, resolution[axis]) for axis, tail in self.tails(sample).items()}
            for axis in errors:
                errors[axis] += sample.at_worst(partial(self.in_peaks, axis, resolution[axis]))
        counts = {axis: resolution[axis] for axis in self.axes}
        is_large_plane = len(self.axes) == 2 and self.points(geometry) > _CHEAP
        usual = _PLANE_GROWTH if is_large_plane else _GROWTH
        for axis, error in errors.items():
            if error >= _SETTLED * min(tolerance, max(errors.values())):
                growth = _FAST_GROWTH if error > _FAR * tolerance else usual
                least = max(growth * counts[axis], counts[axis] + 2 * self._spectra[axis].gap(counts[axis] // 2))
                counts[axis] = next(self._domain.axes[axis].counts(math.ceil(least)))
        return self.grid(counts)

    def coarser(self, geometry: Geometry) -> Geometry | None:
        counts = {axis: geometry.counts[axis] for axis in self.axes}
        for axis, count in counts.items():
            counts[axis] = min(int(_COARSER * count), count - 2 * self._spectra[axis].gap(count // 2))
        return self._with(geometry, counts) if min(counts.values(), default=0) > _TOO_FEW else None

    def _with(self, geometry: Geometry, counts: Mapping[int, int]) -> Geometry:
        return self.grid(counts)

    def _bands(self, axis: int, amounts: Reals) -> tuple[float, float, int]:
        """The sums of the last band and of the one before, and their width: a quarter, and more than any gap."""
        gap = self._spectra[axis].gap(len(amounts) - 1)
        width, backwards = max(2, len(amounts) // 4, gap + gap // 4), amounts[:0:-1]
        return backwards[:width].sum(), backwards[width : 2 * width].sum(), width

    def _counts(self, axis: int, most: float) -> Iterator[int]:
        """The numbers of points that a ladder may have along that axis, up to `most`."""
        return itertools.takewhile(lambda count: count <= most, self._domain.axes[axis].counts(_FEWEST))


class OneGrid(OneLevel):
    """It compares with one other grid: a finer one if that is cheap."""

    cause = "the Fourier points do not resolve the medium, so the result may be far off. Raise the resolution"
    estimator = Truncation

    def comparisons(self, own: Sample) -> Iterator[Step]:
        sampler, truncation = self.sampler, self.estimator(self.sampler)
        finer, coarser = truncation.finer(own.geometry, None, 0), truncation.coarser(own.geometry)
        best = own
        if coarser is None or truncation.points(finer) <= _CHEAP:
            yield Step(finer, Role.COMPARISON, starts_from_last=True)
            best = sampler.at(finer) or own
        if best is not own:
            limit = truncation.limit(best, own)
        elif coarser:
            yield Step(coarser, Role.COMPARISON, starts_from_last=True)
            limit = truncation.limit(own, sampler.at(coarser))
        else:
            limit = Limit(own.values)
        if limit.error is None:
            self.limit = Limit(own.values)
            return
        apart = {name: MARGIN * best.values[name].distance(value) for name, value in own.values.items()}
        error = limit.error + (1 + limit.error) * apart[LEAD]
        self.limit = Limit(own.values, error, {name: each + apart[name] for name, each in limit.errors.items()})
