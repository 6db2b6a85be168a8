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
_EDGE_INSET = 1e-3  # the depth at which an interface shows that leaves the cell through an edge
_SAME_PLACE = 1e-4  # along a face
_FAINTEST = 1e-3  # of the expression's size: a jump is judged beside that at least
_LAYERS = 6  # below a face, in which an interface is located
_SPACINGS = (1e-4, 1e-2, 4e-2)  # of those layers. The wide ones are for a shape such as x^4 + y^4 < 1
_LEAST_CURVATURE = 0.05
_LEAST_BEND = 1e-8  # a second difference of the interface's places, above their error


def find_cut_shape(expression: Expression, domain: UnitCell, axis: int) -> Reals | None:
    """A point where a curved interface leaves the cell across `axis`, and does not come back at the opposite face."""
    least_size = _FAINTEST * float(greatest_sizes([expression], domain)[0])
    lines = scattered_places(domain, _LINES if len(expression.axes) > 2 else 1)
    for along in sorted(expression.axes.intersection(domain.space_axes) - {axis}):
        search = _Search(expression, domain, axis, along, least_size)
        for suspects, inset in ((search.mismatches(lines), NEAR), (search.at_edges(lines), _EDGE_INSET)):
            for face in (0, 1):
                if len(found := search.cut_off(suspects, face, inset)):
                    return domain.points(moved_to(found, axis, face)[0])
    return None


@dataclass(frozen=True)
class _Search:
    expression: Expression
    domain: UnitCell
    axis: int  # across the two faces
    along: int  # the lines on them
    least_size: float

    def mismatches(self, starts: Reals) -> Reals:
        """Places on the lines through `starts` where the difference between the two faces jumps."""
        heights = np.linspace(NEAR, 1 - NEAR, _SAMPLES // len(starts))
        lines = moved_to(starts, self.along, heights[:, None])
        rises = np.abs(np.nan_to_num(np.diff(self._difference(lines)[..., 0], axis=0)))
        excess = rises - np.minimum(np.roll(rises, 1, axis=0), np.roll(rises, -1, axis=0))
        steepest = np.unravel_index(np.argsort(excess, axis=None)[-_FOLLOWED:], excess.shape)
        places, is_jump = jumps_near(self._difference, lines[steepest], self.along, 1.2 / len(heights), self.least_size)
        return places[is_jump]

    def at_edges(self, starts: Reals) -> Reals:
        """Places at the ends of those lines where the two faces differ."""
        ends = np.concatenate(moved_to(starts, self.along, [[_SAME_PLACE / 2], [1 - _SAME_PLACE / 2]]))
        return ends[self._difference(ends, _EDGE_INSET)[:, 0] != 0]

    def cut_off(self, places: Reals, face: int, inset: float) -> Reals:
        """Those of `places` at which a curved interface passes through the lower or the upper face alone."""
        inward = 1 - 2 * face
        beside, beyond = face + inward * inset, face - inward * inset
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

    def _difference(self, places: Reals, inset: float = NEAR) -> Reals:
        return self._values(moved_to(places, self.axis, inset)) - self._values(moved_to(places, self.axis, 1 - inset))

    def _values(self, places: Reals) -> Reals:
        return sample_anywhere(self.expression, self.domain, places)
