"""The thin layers between interfaces, and how much the solution bends across each.

A mesh that only cuts its cells along the interfaces has one element across such a layer, and so have all the meshes
that it is compared with. That does no harm if the solution is linear across the layer, and otherwise no mesh shows it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from driftcell.base.arrays import Indices, Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import Expression, apply, dot, nodes, total
from driftcell.formulas.intervals import bounds
from driftcell.model.model import Material, Model
from driftcell.model.sampling import sample
from driftcell.model.unit_cell import UnitCell, scattered_places

_STARTS, _FEWEST_STARTS = 1024, 32  # for all level sets together, and for each
_NEWTON_STEPS, _ON_SURFACE = 24, 1e-12
_DISTANCES = 2.0 ** np.arange(-34, -3)  # in sides; the last is the width of a layer that the default grids refine
_HALVINGS = 12
_ACROSS = np.linspace(0.01, 0.99, 9)


@dataclass(frozen=True)
class Layer:
    """What lies between two level sets, sampled by segments from the first to the second."""

    first: Expression
    second: Expression
    segments: Reals  # (m, n), in fractions of the sides
    bends: Reals  # (m,): the Péclet number of each, or the change along it in the logarithm of exp(−V)A
    slope: float  # how much the second level set changes along a segment, for a unit change of the first
    coverage: float  # the share of the first surface that the layer lines

    def slices(self, count: int) -> list[Expression]:
        """Level sets that divide it into `count` layers. They can meet only where its own two do."""
        return [self.first * (self.slope * (1 - k / count)) + self.second * (k / count) for k in range(1, count)]


def find_layers(model: Model, level_sets: Sequence[Expression]) -> tuple[Layer, ...]:
    """Those across which the solution bends at all. A Python function has no slope to follow to its surface."""
    level_sets = [each for each in level_sets if not each.is_opaque]
    count, domain = max(_FEWEST_STARTS, _STARTS // max(1, len(level_sets))), model.domain
    surfaces = {each: found for each in level_sets if len((found := _surface(each, domain, count))[0])}
    if not surfaces:
        return ()
    # In a packing, only a few of the many shapes are near each.
    low = np.array([roots.min(axis=0) for roots, _ in surfaces.values()]) - _DISTANCES[-1]
    high = np.array([roots.max(axis=0) for roots, _ in surfaces.values()]) + _DISTANCES[-1]
    limits = bounds(nodes(level_sets), domain.points(low.clip(0, 1)), domain.points(high.clip(0, 1)))
    layers: list[Layer] = []
    for k, (first, (roots, normals)) in enumerate(surfaces.items()):
        others = [each for each in level_sets if each is not first and limits[each].holds_zero[k]]
        layers += _layers_beside(model, [first, *others], roots, normals)
    return tuple(layers)


def _layers_beside(model: Model, level_sets: Sequence[Expression], roots: Reals, normals: Reals) -> Iterator[Layer]:
    """Those on either side of the first level set, which has these roots."""
    first, domain = level_sets[0], model.domain
    ends, seconds = _to_next_surface(level_sets, domain, np.vstack([roots, roots]), np.vstack([normals, -normals]))
    if not len(seconds):
        return
    bends = np.max([_bends(model, material, *ends) for material in model.fluids], axis=0)
    rises = np.diff(sample(level_sets, domain, ends), axis=0)[0]
    segments = (ends[1] - ends[0])[:, : model.unit_cell.dimension]
    with np.errstate(all="ignore"):
        slopes = rises[np.arange(len(seconds)), seconds] / rises[:, 0]
    for index, is_rising in np.unique(np.column_stack([seconds, slopes > 0])[bends > 0], axis=0):
        second, chosen = level_sets[index], (seconds == index) & ((slopes > 0) == is_rising) & (bends > 0)
        slope = float(np.median(slopes[chosen])) if second is not first else math.nan
        yield Layer(first, second, segments[chosen], bends[chosen], slope, chosen.sum() / len(roots))


def _surface(level_set: Expression, domain: UnitCell, count: int) -> tuple[Reals, Reals]:
    """Places on it by Newton's method, and its unit normals there."""
    slopes = [derivative(level_set, k, side) * side for k, side in enumerate(domain.sides)]
    places = scattered_places(domain, count)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values, gradients = np.split(sample([level_set, *slopes], domain, places), [1], axis=1)
            lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
            distances, normals = values / lengths, gradients / lengths
            places = (places - np.nan_to_num(distances * normals)) % 1
            if (np.abs(distances) < _ON_SURFACE).all():
                break
    is_on = np.abs(distances[:, 0]) < _ON_SURFACE
    return places[is_on], normals[is_on]


def _to_next_surface(
    level_sets: Sequence[Expression], domain: UnitCell, starts: Reals, directions: Reals
) -> tuple[Reals, Indices]:
    """The two ends of each segment that meets a level set nearby, and the index of that."""

    def are_negative(distances: Reals) -> NDArray[np.bool_]:
        return sample(level_sets, domain, (starts + distances[..., None] * directions).clip(0, 1)) < 0

    signs = are_negative(_DISTANCES[:, None])
    has_changed = (signs != signs[0]).any(axis=-1)
    far, is_near = _DISTANCES[has_changed.argmax(axis=0)], has_changed.any(axis=0)
    starts, directions, first, far = starts[is_near], directions[is_near], signs[0, is_near], far[is_near]
    near = far / 2
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        is_beyond = (are_negative(middle) != first).any(axis=-1)
        near, far = np.where(is_beyond, near, middle), np.where(is_beyond, middle, far)
    return np.array([starts, starts + far[:, None] * directions]), (are_negative(far) != first).argmax(axis=-1)


def _bends(model: Model, material: Material, starts: Reals, ends: Reals) -> Reals:
    """For each segment, the greatest of the numbers that measure it. They are 0 in solid."""
    domain = model.domain
    diffusions = [row[i] for i, row in enumerate(material.diffusion)]
    expressions = [
        dot(material.velocity, material.velocity),
        material.potential,
        *(apply("log", a) for a in diffusions),
    ]
    places = (starts + _ACROSS[:, None, None] * (ends - starts)).clip(0, 1)
    values = sample([*expressions, model.solid], domain, places)
    values[values[..., -1] != 0] = np.nan
    speeds, least = np.sqrt(values[..., 0]), np.exp(values[..., 2:-1].min(axis=-1))
    widths = np.linalg.norm(domain.to_cartesian((ends - starts) * domain.sides), axis=1)
    # With a period, or with jumps between states, a wave of density dies out over a certain depth.
    jumps = total(rate for key, rate in model.others if key.endswith(".rates"))
    frequencies = math.tau / (model.period or math.inf) + sample([jumps], domain, places)[..., 0]
    rates = speeds / least + np.sqrt(frequencies / least)
    changes = np.ptp(values[..., 1], axis=0) + np.ptp(values[..., 2:-1], axis=0).max(axis=-1)
    return np.nan_to_num(np.maximum(widths * rates.max(axis=0), changes))
