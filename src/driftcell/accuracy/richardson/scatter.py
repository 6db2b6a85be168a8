"""Extrapolating the values of meshes that are fitted to curved or oblique surfaces.

Their error is c·h², but c depends on how the surfaces happen to cut the cells, by about a tenth. So the error is no
series in h, and only its first term is removed. What is left is judged by how far other meshes scatter about that law.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftcell.accuracy.limit import LEAD, Limit, known, settling
from driftcell.accuracy.richardson.chains import hidden_error, missed, spacings, values_of
from driftcell.accuracy.richardson.trend import observed_order
from driftcell.accuracy.samples import Sample
from driftcell.discrete.unresolved import Unresolved
from driftcell.quantities.value import Tensor, Value

_MESHES = 5  # two give the law, and the others test it
_LAWFUL = 0.2  # of the correction: the most by which they may scatter about it
# With these, the error stays below the estimate on the surfaces of tests/accuracy/shapes.py.
_UNSEEN_SHARE = 0.25  # of the correction, since meshes can follow the law by chance
_NARROW, _UNSEEN_IN_GAPS = 3.0, 0.5  # cells; and that share beside a narrower gap, which can mimic the law
_ON_SCATTER = 8.0  # a term of order 4/3 leaves an error of that many times its scatter
_FOLLOWER_SAFETY = 2.0  # for a value other than Ā, whose terms of either sign may cancel in c


class _Law(NamedTuple):
    """A limit and a term in h². Sizes are those on the finest mesh."""

    limit: Value
    correction: float  # the size of the term
    residuals: list[float]  # by how much the term of each other mesh differs from it, the finest first

    @classmethod
    def fitted_to(cls, values: Sequence[Value], sizes: Sequence[float]) -> _Law:
        """Through the finest mesh and the one half as fine. A closer one would magnify the scatter."""
        first, squares = values[0], np.square(np.divide(sizes, sizes[0]))
        half = int(np.abs(np.log(squares / 4)).argmin())
        term = (values[half].array - first.array) / (squares[half] - 1)
        limit = first.array - term
        residuals = [first.length((values[k].array - limit) / squares[k] - term) for k in range(1, len(values))]
        del residuals[half - 1]
        return cls(replace(first, array=limit), first.length(term), residuals)

    @property
    def holds(self) -> bool:
        return _mean_size(self.residuals) < _LAWFUL * self.correction

    def error(self, unseen_share: float) -> float:
        """The coarsest mesh is left out: it mostly shows a term in h³, of which little is left on the finest."""
        return unseen_share * self.correction + _ON_SCATTER * _mean_size(self.residuals[:-1])


def scattered_limit(unresolved: Unresolved, samples: Sequence[Sample]) -> Limit | None:
    """Collective. None unless the meshes are of that kind, and follow the law. `samples` start with the finest."""
    samples, first = samples[:_MESHES], samples[0]
    if len(samples) < _MESHES or not unresolved.scatters_about_second_order(first.geometry):
        return None
    laws = {name: _Law.fitted_to(values_of(samples, name), spacings(samples)) for name in first.values}
    if not laws[LEAD].holds:
        return None
    porosity = _Law.fitted_to([Value(np.array(sample.porosity)) for sample in samples], spacings(samples))
    conductivity = _Law.fitted_to([Tensor(sample.porosity * sample.diffusion) for sample in samples], spacings(samples))

    values, noise = {name: law.limit for name, law in laws.items()}, 2 * max(each.solver_error for each in samples)
    share = _UNSEEN_IN_GAPS if unresolved.narrowest_gap < _NARROW * first.spacing else _UNSEEN_SHARE
    errors = {
        name: _FOLLOWER_SAFETY * laws[name].error(share)
        + noise * values[name].norm
        + hidden_error(unresolved, first, name)
        for name in settling(values)
    }
    error = max(laws[LEAD].error(share), conductivity.error(share), porosity.error(share) / first.porosity)
    error += noise + missed(unresolved, first) + first.bottleneck_error
    return Limit(
        values,
        known(values[LEAD].relative(error)),
        errors,
        order=observed_order(values_of(samples[::2]), spacings(samples[::2])),
        extrapolated=True,
        noise=noise,
        porosity=min(1.0, float(porosity.limit.array)),
    )


def _mean_size(lengths: Sequence[float]) -> float:
    return math.hypot(*lengths) / math.sqrt(len(lengths))
