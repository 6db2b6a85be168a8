"""What differs with variables: axes of any kind are refined, and the unbounded ones also follow the density."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

from driftcell.accuracy.limit import LEAD, Limit
from driftcell.accuracy.refine import Obstacle
from driftcell.accuracy.samples import Sample, Sampler
from driftcell.accuracy.tail.ladder import GridLadder
from driftcell.accuracy.tail.truncation import OneGrid, Truncation
from driftcell.base.errors import SolveError
from driftcell.discrete.generator import Spectrum
from driftcell.discrete.spectral.tensor.basis import WithVariables
from driftcell.discrete.spectral.tensor.generator import TensorGenerator
from driftcell.discrete.spectral.tensor.space import TensorGeometry
from driftcell.mesh.mesh import Geometry
from driftcell.model.bases import Hermite
from driftcell.quantities.effective_drift import EffectiveDrift

_MOST_FUNCTIONS = 4096  # along an axis, whose matrices are dense
_ROUGHLY = 0.1  # of the coefficients, which the first level may miss
_ALONE = 15  # times the tail of an axis that was not refined
_SETTLED = 1e-2  # of the tolerance: an axis with no more error gets no more functions
_GROWTH, _MOST_GROWTH, _MOST_IN_ALL = 1.2, 2.0, 6.0  # along an axis, and of the unknowns
_DIVERGING, _WIDENED = 0.1, 1.3  # the share of a density in its last band, if that rises; and the cure
_HOPELESS = 0.9  # of a coefficient, beyond the levels in which it was sampled
_RESOLVED = 1e-6  # what a trial needs of the coefficients
_CHEAP_WORK, _TRIAL_WORK, _WORK_WITH_BREAKS = 0.006, 10.0, 0.5  # of a level, as `work_of` counts it
_LEAST_SHARE, _MOST_SHARE, _SHARE_SAFETY = 0.05, 3.0, 4.0  # of a tail, as its error; and on the share observed
_AIM, _LAST_AIM = 0.3, 0.8  # of the tolerance: for the errors of the last level but one, and the tails of the last


class TensorTruncation(Truncation):
    def __init__(self, sampler: Sampler) -> None:
        assert isinstance(sampler.discretisation, WithVariables)
        self._sampler, self._basis = sampler, sampler.discretisation
        self.axes, self._spectra = self._basis.first.refined_axes, dict(self._basis.spectra)
        self._ranges = dict(self._basis.ranges)

    def missed(self, axis: int, points: int, size: float | None = None) -> float:
        """Relative to the variation of each coefficient. What is left out acts with its square, unless it aliases."""
        spectrum, level = self._spectra[axis], points // self._basis.first.bases[axis].stride - 1
        left_out = spectrum.tails[min(level, len(spectrum.tails) - 1)].max()
        unresolved = spectrum.tails[-1].max() / math.sqrt(len(spectrum.tails))
        return float(left_out and left_out**2 + max(spectrum.amplitudes[2 * level :].max(initial=0), unresolved))

    def tails(self, sample: Sample) -> dict[int, float]:
        """They may be a hundred times the error, or less than it. The last two changes show which."""
        tails, shares = super().tails(sample), self._shares
        if len(shares) < 2:
            return tails
        observed = {axis: _SHARE_SAFETY * max(each[axis] for each in shares) for axis in tails}
        return {axis: tail * min(max(observed[axis], _LEAST_SHARE), _MOST_SHARE) for axis, tail in tails.items()}

    @property
    def _shares(self) -> list[dict[int, float]]:
        """For each of the last two changes, the latest first, and by axis: its ratio to the fall of the tail."""
        found = []
        for fine, coarse in itertools.pairwise(self._sampler.samples[:3]):
            after, before = (Truncation.tails(self, each) for each in (fine, coarse))
            falls = {axis: before[axis] - after[axis] for axis in self.axes}
            falls |= dict.fromkeys(self._ranges, sum(falls[axis] for axis in self._ranges))  # they share their degrees
            change = _change(fine, coarse)
            found.append({axis: change / fall if fall > change else 1.0 for axis, fall in falls.items()})
        return found

    def unseen(self, sample: Sample) -> float:
        """No change shows the error along an axis that the level before had as well, so its tail counts many times."""
        before = next((each for each in self._sampler.samples if each.spacing > sample.spacing), sample).geometry
        alone = (
            tail for k, tail in Truncation.tails(self, sample).items() if before.counts[k] == sample.geometry.counts[k]
        )
        return sum(self._unseen(sample).values()) + _ALONE * sum(alone)

    def _unseen(self, sample: Sample) -> dict[int, float]:
        assert sample.spectrum
        return {k: self.missed(k, sample.geometry.counts[k]) + sample.spectrum.beyond.get(k, 0) for k in self.axes}

    def limit(self, fine: Sample, coarse: Sample | None) -> Limit:
        """With nothing but states, one level is exact. A diffusion that is not positive has no digit right."""
        coarse = (coarse if self.axes else fine) if fine.diffusion.diagonal().min() > 0 else None
        limit = super().limit(fine, coarse)
        return replace(limit, error=max(limit.error, _change(fine, coarse))) if coarse and limit.error else limit

    def points(self, geometry: Geometry) -> int:
        return geometry.unknowns

    def first(self) -> Geometry:
        geometry = self._basis.first
        counts = {k: range(geometry.counts[k], _MOST_FUNCTIONS // 4, 2) for k in self.axes}
        enough = {k: [count for count in each if self.missed(k, count) <= _ROUGHLY] for k, each in counts.items()}
        return geometry.with_counts({k: each[0] for k, each in enough.items() if each})

    def finer(self, geometry: Geometry, sample: Sample | None, tolerance: float) -> Geometry:
        """As far along each axis as the fall of its tail suggests."""
        assert isinstance(geometry, TensorGeometry)
        growths = self._growths(sample, tolerance) if sample else dict.fromkeys(self.axes, _GROWTH)
        counts = {}
        for axis, growth in growths.items():
            basis = geometry.bases[axis]
            least = basis.count + basis.stride * max(2, self._spectra[axis].gap(basis.levels[-1]))
            counts[axis] = 2 * math.ceil(max(growth * basis.count, least) / 2)
        geometry = geometry.with_counts(counts)
        return self._following_density(geometry, sample.spectrum) if sample and sample.spectrum else geometry

    def _growths(self, sample: Sample, tolerance: float) -> dict[int, float]:
        assert sample.spectrum
        missed = self._unseen(sample)
        bounds, tails = self.tails(sample), super().tails(sample)
        least = _SETTLED * min(tolerance, max((bounds[k] + missed[k] for k in self.axes), default=0))
        shares = next(iter(self._shares), dict.fromkeys(self.axes, 1.0))
        errors = {
            k: tails[k] * max(shares[k], _LEAST_SHARE) + missed[k] for k in self.axes if bounds[k] + missed[k] >= least
        }
        aim = _AIM * tolerance
        if sum(errors.values()) < tolerance:  # the next level should be the last, so its estimate counts
            errors, aim = {k: bounds[k] + missed[k] for k in errors}, _LAST_AIM * tolerance
        aim /= max(1, sum(error > _AIM * tolerance for error in errors.values()))
        most, growths = min(_MOST_GROWTH, _MOST_IN_ALL ** (1 / max(1, len(errors)))), {}
        for axis, error in errors.items():
            amounts = sample.spectrum.energies[axis]
            last, before, width = self._bands(axis, amounts)
            fall = math.log(before / last) * len(amounts) / width if 0 < last < before else 0.0  # for a doubling
            wanted = 1 + math.log(max(error, aim) / aim) / max(fall, 1e-9)
            growths[axis] = max(_GROWTH, min(wanted, most))
        return growths

    def _following_density(self, geometry: TensorGeometry, spectrum: Spectrum) -> TensorGeometry:
        assert self._sampler.solved
        generator, moved = self._sampler.solved.generator, {}
        assert isinstance(generator, TensorGenerator)
        for axis, places in self._ranges.items():
            basis, powers = geometry.bases[axis], spectrum.density_powers[axis]
            assert isinstance(basis, Hermite)
            moved[axis] = places.followed_by(basis, self._basis.comm.bcast(generator.marginal(axis)))
            last, before, _ = self._bands(axis, powers)
            if last > max(before, _DIVERGING * max(1, powers.sum())) and moved[axis].width < _WIDENED * basis.width:
                self._ranges[axis] = places._replace(least_width=_WIDENED * basis.width)
                moved[axis] = replace(moved[axis], width=_WIDENED * basis.width)
        return geometry.with_bases(moved)

    def _with(self, geometry: Geometry, counts: Mapping[int, int]) -> Geometry:
        assert isinstance(geometry, TensorGeometry)
        return geometry.with_counts(counts)


class TensorLadder(GridLadder):
    estimator = TensorTruncation
    last_waves = 0.3  # Hermite's series fall slowly

    def _first(self) -> Geometry:
        assert isinstance(self._truncation, TensorTruncation)
        if self._is_trial and any(spectrum.tails[-1].max() > _RESOLVED for spectrum in self._basis.spectra.values()):
            raise SolveError("the spectrum of the coefficients does not fall fast enough")
        if self._is_trial and self._has_breaks and self._basis.may_rest:
            raise SolveError("the density jumps in a state that does not diffuse")
        return self._truncation.first()

    @property
    def _basis(self) -> WithVariables:
        assert isinstance(self.sampler.discretisation, WithVariables)
        return self.sampler.discretisation

    def _is_cheap(self, geometry: Geometry) -> bool:
        """A density may jump at a break, and its series then never looks resolved."""
        return not self._has_breaks and self._basis.work(geometry) <= _CHEAP_WORK

    @property
    def _has_breaks(self) -> bool:
        return any(basis.with_jumps() != basis for basis in self._basis.first.bases)

    def obstacle(self, geometry: Geometry) -> Obstacle | None:
        if self.sampler.solved and (stall := self._stall()):
            return stall
        if self.sampler.solved and any(each.tails[-1].max() > _HOPELESS for each in self._basis.spectra.values()):
            return Obstacle(
                "a coefficient has a feature that is too narrow for the basis. Write it as a step, with where"
            )
        if max(geometry.counts) > _MOST_FUNCTIONS or self.sampler.at(geometry):
            return Obstacle("the spectrum does not fall fast enough")
        if self._is_trial and self._basis.work(geometry) > (_WORK_WITH_BREAKS if self._has_breaks else _TRIAL_WORK):
            return Obstacle("it would take too many functions")
        return None

    def _is_beyond_trial(self, geometry: Geometry) -> bool:
        return False


class OneTensorGrid(OneGrid):
    estimator = TensorTruncation


def _change(fine: Sample, coarse: Sample) -> float:
    """Relative, of Ā or of the drift. Hermite's series swing about their limits, so one may be small by chance."""
    drift, before = (each.values[EffectiveDrift.name] for each in (fine, coarse))
    of_drift = drift.distance(before) / (drift.norm + drift.unit)
    return max(fine.values[LEAD].distance(coarse.values[LEAD]), of_drift)
