"""Finding a curved shape that a face of the cell cuts off, as it does a disc around the origin.

The search uses only values, so it serves formulas and Python functions alike. Places are fractions of the sides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.expression import Expression
from driftcell.model.faces import values_anywhere
from driftcell.model.jumps import FLANK, NEAR, close_in, greatest_sizes, jumps_in
from driftcell.model.unit_cell import UnitCell, scattered_points

_LINES, _SAMPLES = 64, 2**14  # on a face; and along all of its lines together
_FOLLOWED = 128  # segments of those lines
_MARGIN = 2 * FLANK * NEAR  # at the ends of a line
_DEPTH = 1e-4  # between the layers below a face in which an interface is located
_SHIFT = 30  # times that depth: how far along the face the interface may move in those layers
_LEAST_CURVATURE = 0.05


def find_cut_shape(expression: Expression, domain: UnitCell, axis: int) -> Reals | None:
    """A point where a curved interface leaves the cell across `axis`, and does not come back at the opposite face."""
    size = float(greatest_sizes([expression], scattered_points(domain, 256))[0])
    for along in sorted(expression.axes.intersection(domain.space_axes) - {axis}):
        search = _Search(expression, domain, axis, along, size)
        suspects = search.mismatches()
        for face in (0, 1):
            if len(found := search.cut_off(suspects, face)):
                return domain.origin + search.at_height(found[0], face) * domain.sides
    return None


@dataclass(frozen=True)
class _Search:
    expression: Expression
    domain: UnitCell
    axis: int  # across the two faces
    along: int  # the lines on them
    size: float  # of the expression

    def mismatches(self) -> Reals:
        """Places where the difference between the two faces jumps."""
        count = _LINES if len(self.expression.axes) > 2 else 1
        starts = (scattered_points(self.domain, count) - self.domain.origin) / self.domain.sides
        lines = np.repeat(starts[:, None], _SAMPLES // count, axis=1)
        lines[..., self.along], spacing = np.linspace(_MARGIN, 1 - _MARGIN, lines.shape[1], retstep=True)

        def difference(places: Reals) -> Reals:
            return self._values(self.at_height(places, NEAR)) - self._values(self.at_height(places, 1 - NEAR))

        rises = np.abs(np.nan_to_num(np.diff(difference(lines)[..., 0], axis=1)))
        excess = rises - np.minimum(np.roll(rises, 1, axis=1), np.roll(rises, -1, axis=1))
        steepest = np.unravel_index(np.argsort(excess, axis=None)[-_FOLLOWED:], excess.shape)
        places, is_jump = self._jumps(difference, lines[steepest], np.full(_FOLLOWED, spacing))
        return places[is_jump]

    def cut_off(self, places: Reals, face: int) -> Reals:
        """Those of `places` at which a curved interface passes through the lower or the upper face alone."""
        inward = 1 - 2 * face
        beside, opposite, beyond = face + inward * NEAR, 1 - face - inward * NEAR, face - inward * NEAR
        places = places[np.isfinite(self._interface(places, beside, _DEPTH))]
        places = places[np.isnan(self._interface(places, opposite, _DEPTH))]
        track = [self._interface(places, beside + inward * k * _DEPTH, _SHIFT * _DEPTH) for k in range(5)]
        curvatures = np.diff(track, 2, axis=0) / _DEPTH**2
        least = np.abs(curvatures).min(axis=0)
        places = places[(least > _LEAST_CURVATURE) & (np.ptp(curvatures, axis=0) < least)]  # a corner is unsteady
        # With mod, or with a test such as x > 0, the formula itself ends the shape at the face.
        return places[np.isfinite(self._interface(places, beyond, _DEPTH))]

    def at_height(self, places: Reals, height: float) -> Reals:
        moved = places.copy()
        moved[..., self.axis] = height
        return moved

    def _interface(self, places: Reals, height: float, reach: float) -> Reals:
        """Where along its line the expression jumps, within `reach` of each place. NaN where it does not."""
        if not len(places):
            return np.empty(0)
        starts, middles = self.at_height(places, height), places[:, self.along]
        starts[:, self.along] = (middles - 0.93 * reach).clip(_MARGIN)  # so that no part ends on the interface
        widths = (middles + reach).clip(max=1 - _MARGIN) - starts[:, self.along]
        found, is_jump = self._jumps(self._values, starts, widths)
        return np.where(is_jump, found[:, self.along], np.nan)

    def _jumps(self, function: Callable[[Reals], Reals], starts: Reals, widths: Reals) -> tuple[Reals, Reals]:
        """The steepest place in each segment, and whether `function` jumps there."""
        found, _ = close_in(function, starts, widths, self.along, least=-1)
        steps = np.multiply.outer([-FLANK, -1, 1, FLANK], np.eye(self.domain.dimension)[self.along]) * NEAR
        around = function(found + steps[:, None])[..., 0]
        return found, jumps_in(around, np.full_like(around, self.size)) != 0

    def _values(self, places: Reals) -> Reals:
        return values_anywhere(self.expression, self.domain.origin + places * self.domain.sides)[..., None]
