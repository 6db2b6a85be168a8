"""Finding a curved shape that a face of the cell cuts off, as it does a disc around the origin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Expression
from driftcell.model.sampling import NEAR, greatest_sizes, jumps_near, moved_to, sample_anywhere
from driftcell.model.unit_cell import UnitCell, scattered_places

_LINES, _SAMPLES = 64, 2**14  # on a face; and along all of its lines together
_FOLLOWED = 128  # segments of those lines
_INSETS = (NEAR, 1e-3)  # at which the faces are read. The second finds an interface that leaves through an edge
_SAME_PLACE = 1e-4  # along a face
_FAINTEST = 1e-3  # of the expression's size: a jump is judged beside that at least
_LAYERS = 6  # below a face, in which an interface is located
_SPACINGS = (1e-4, 1e-2, 4e-2)  # of those layers. The wide ones are for a shape such as x^4 + y^4 < 1
_LEAST_CURVATURE = 0.05
_LEAST_BEND = 1e-8  # a second difference of the interface's places, above their error


def find_cut_shape(expression: Expression, domain: UnitCell, axis: int) -> Reals | None:
    """A point where a curved interface leaves the cell across `axis`, and does not come back at the opposite face."""
    least_size = _FAINTEST * float(greatest_sizes([expression], domain)[0])
    for inset in _INSETS:
        for along in sorted(expression.axes.intersection(domain.space_axes) - {axis}):
            search = _Search(expression, domain, axis, along, inset, least_size)
            suspects = search.mismatches()
            for face in (0, 1):
                if len(found := search.cut_off(suspects, face)):
                    return domain.points(moved_to(found, axis, face)[0])
    return None


@dataclass(frozen=True)
class _Search:
    expression: Expression
    domain: UnitCell
    axis: int  # across the two faces
    along: int  # the lines on them
    inset: float
    least_size: float

    def mismatches(self) -> Reals:
        """Places where the difference between the two faces jumps."""

        def difference(places: Reals) -> Reals:
            lower, upper = (moved_to(places, self.axis, height) for height in (self.inset, 1 - self.inset))
            return self._values(lower) - self._values(upper)

        count = _LINES if len(self.expression.axes) > 2 else 1
        heights, spacing = np.linspace(NEAR, 1 - NEAR, _SAMPLES // count, retstep=True)
        lines = moved_to(scattered_places(self.domain, count), self.along, heights[:, None])
        rises = np.abs(np.nan_to_num(np.diff(difference(lines)[..., 0], axis=0)))
        excess = rises - np.minimum(np.roll(rises, 1, axis=0), np.roll(rises, -1, axis=0))
        steepest = np.unravel_index(np.argsort(excess, axis=None)[-_FOLLOWED:], excess.shape)
        places, is_jump = jumps_near(difference, lines[steepest], self.along, 1.1 * spacing, self.least_size)
        return places[is_jump]

    def cut_off(self, places: Reals, face: int) -> Reals:
        """Those of `places` at which a curved interface passes through the lower or the upper face alone."""
        inward = 1 - 2 * face
        beside, beyond = face + inward * self.inset, face - inward * self.inset
        places = places[np.isfinite(self._interface(places, beside))]
        places = places[np.isnan(self._interface(places, 1 - beside))]
        # With mod, or with a test such as x > 0, the formula itself ends the shape at the face.
        places = places[np.isfinite(self._interface(places, beyond))]
        return places[np.any([self._is_curved(places, beside, inward * each) for each in _SPACINGS], axis=0)]

    def _is_curved(self, places: Reals, height: float, spacing: float) -> NDArray[np.bool_]:
        """Whether the interface bends steadily or ever more, from `height` on. At a corner it bends just once."""
        reach = min(30 * abs(spacing), 0.05)
        track = [self._interface(places, height + k * spacing, reach) for k in range(_LAYERS)]
        bends = np.diff(track, 2, axis=0)
        bends *= np.sign(bends[0])
        least = bends.min(axis=0)
        is_steady = (least > _LEAST_CURVATURE * spacing**2) & (np.ptp(bends, axis=0) < least)
        return is_steady | ((least > _LEAST_BEND) & (np.diff(bends, axis=0) > 0).all(axis=0))

    def _interface(self, places: Reals, height: float, reach: float = _SAME_PLACE) -> Reals:
        """Where along its line the expression jumps, within `reach` of each place. NaN where it does not."""
        starts = moved_to(places, self.axis, height)
        found, is_jump = jumps_near(self._values, starts, self.along, reach, self.least_size)
        return np.where(is_jump, found[:, self.along], np.nan)

    def _values(self, places: Reals) -> Reals:
        return sample_anywhere(self.expression, self.domain, places)
