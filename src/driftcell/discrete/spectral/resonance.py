"""Waves beyond a grid that the mean drift carries along in step, so that only the diffusion holds them back.

A spectrum falls steadily up to such a wave and shows no sign of it. Yet under weak noise it may hold most of Ā, as on
a Shapiro step. Its load is taken to be that of the shortest waves that the grid has.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftcell.base.arrays import Indices, Reals
from driftcell.model.unit_cell import UnitCell

_SHARP = 10  # times as strong as its response would be if its frequencies did not cancel
_REACH, _MOST_WAVES = 3, 2**17  # that are looked at: in grids along each axis, and in all


def resonant_stiffness(
    domain: UnitCell, counts: Mapping[int, int], wavenumbers: Mapping[int, Indices], drift: Reals, diffusion: Reals
) -> Reals | None:
    """For each of the `wavenumbers`, the energy that its load would give the sharpest such wave, over its own power.

    `counts` are the points along the axes that matter. `diffusion` is the mean diagonal. A further axis is time.
    None if there is no such wave.
    """
    n = len(drift)
    speeds = np.append(drift, np.ones(domain.dimension - n)) @ domain.duals
    peclet = np.abs(drift).sum() * domain.length / (math.tau * diffusion.min())
    if len(counts) < 2 or not 2 * peclet > _SHARP:
        return None

    def rates(waves: Mapping[int, Indices]) -> tuple[Any, Any, Any]:
        """Of the decay; the square of that with the frequency; and the same if its parts did not cancel."""
        along = {axis: domain.axes[axis].derivative(k).imag for axis, k in waves.items()}
        decay = sum(diffusion[i] * sum(domain.duals[i, axis] * along[axis] for axis in along) ** 2 for i in range(n))
        parts = [speeds[axis] * along[axis] for axis in along]
        return decay, decay**2 + sum(parts) ** 2, decay**2 + sum(map(np.abs, parts)) ** 2

    most = int(_MOST_WAVES ** (1 / len(counts))) // 2
    reaches = (min(_REACH * (count // 2 + 1), most) for count in counts.values())
    around = dict(zip(counts, np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches)), strict=True))
    decay, squares, uncancelled = rates(around)
    is_beyond = sum(2 * np.abs(k) >= counts[axis] for axis, k in around.items()) > 0
    is_hidden = is_beyond & (_SHARP**2 * squares < uncancelled)
    if not is_hidden.any():
        return None
    # A wave that is in step at the grid's edge is detuned by the cut, so its own rate says nothing of its load.
    return np.asarray((decay[is_hidden] / squares[is_hidden]).max() * rates(wavenumbers)[2])
