"""Peaks, wells and gates that are narrower than the cells, judged beside their own surroundings.

A sample may miss them, and they need not leave the range that a coefficient has elsewhere.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Reals
from driftcell.model.features import Features, paths_to_crossings, paths_to_gates
from driftcell.model.sampling import moved_to

NARROW_FEATURE_VOLUME = 3 / 2**15  # more would hardly have escaped the sample
_SHARP = 0.75  # of its fall over a cell, within half a cell. A kink, a cusp or a resolved wave falls less
_NARROWEST = 1e-7  # of a side. Nearer to a kink, a derivative is 0/0, and has spikes of round-off
_ROUND_OFF = 1e-9  # of a value


def possible_peaks(features: Features, fitted: bool) -> Reals:
    """The places at which each path to a gate ends, and at which a column is least or greatest along it."""
    paths = paths_to_gates(features, fitted) if features.columns else []
    if not paths:
        return np.empty((0, features.unit_cell.dimension))
    places = np.concatenate(paths + paths_to_crossings(features, fitted), axis=1)
    values = np.nan_to_num(features(places))
    steps = np.column_stack([values.argmin(axis=0), values.argmax(axis=0), np.full(places.shape[1], -1)])
    return np.unique(places[steps, np.arange(len(steps))[:, None]].reshape(-1, places.shape[-1]), axis=0)


@dataclass(frozen=True)
class Peaks:
    """Arrays are by place and column."""

    heights: Reals  # above or below the values a cell away on both sides
    bypasses: Reals  # the height over those values, times the cell's width
    shortcuts: Reals  # the height, times the cell's width over its least side

    @classmethod
    def at(cls, features: Features, places: Reals, cells: Reals, axes: Iterable[int]) -> Peaks:
        """Those that are narrow along one of `axes`. `cells` are the sides of the cell at each place."""
        found = np.zeros((3, len(places), len(features.columns)))
        for axis in axes:
            width, top = cells[:, axis, None], np.array([[-_NARROWEST], [0], [_NARROWEST]])
            here = np.sort(features(moved_to(places, axis, (places[:, axis] + top) % 1)), axis=0)[1]
            offsets = np.multiply.outer([[-0.5, 0.5], [-1.0, 1.0]], cells[:, axis])
            beside = features(moved_to(places, axis, (places[:, axis] + offsets) % 1))
            with np.errstate(all="ignore"):
                above, below = here - beside.max(axis=1), beside.min(axis=1) - here
                near, far = np.maximum(above, below)
                heights = np.where((far > _ROUND_OFF * np.abs(here)) & (near > _SHARP * far), far, 0.0)
                rises = np.where(above[1] > 0, heights, 0.0)
                # The columns that matter here have a mean of 1. Beside that much, the height alone tells the effect.
                bypasses = np.where(rises > 0, rises * width * (1 / beside[1].max(axis=0) - 1), 0.0)
            found = np.fmax(found, [heights, bypasses, rises * width / cells.min(axis=1, keepdims=True)])
        return cls(*found)

    def where(self, chosen: NDArray[np.bool_]) -> Peaks:
        return Peaks(*(np.where(chosen, each, 0.0) for each in (self.heights, self.bypasses, self.shortcuts)))

    @property
    def defects(self) -> Reals:
        """The errors in the means of the columns, from those that are too small for a sample."""
        return NARROW_FEATURE_VOLUME * self.heights.max(axis=0, initial=0.0)

    def short_circuit(self, features: Features, size: float) -> float:
        """The relative effect on an Ā of norm `size` of a gate through a wall, or of a plug in a channel.

        The wall or the channel may decide Ā alone, so what counts is the contrast with it, and not with the mean.
        But a gate that conducts far less than Ā changes nothing, and nor does a plug that conducts far more.
        """
        if len(features.axes) < 2:  # in layers, the means are all that counts
            return 0.0
        size = max(size, 1e-300)
        ratios = [(f.arithmetic_mean or 0) / size + size / (f.harmonic_mean or np.inf) for f in features.columns]
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.fmin(self.bypasses, self.shortcuts * ratios).max(initial=0.0))
