"""Finding the features that are too thin or too small for a grid.

The signs at the vertices tell the shape in a box if the surface turns by less than a right angle within it. Then no
wall or inclusion lies between them, and an edge that is crossed twice only grazes the surface.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from driftcell.base.arrays import Indices, Reals
from driftcell.base.diagnostics import Code, Diagnostic
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import ZERO, Evaluator, Expression, Vector, nodes
from driftcell.formulas.operations import may_jump
from driftcell.mesh.fitted.level_set import SKEW, TOLERANCE, WARP, Chart, LevelSet, Mask
from driftcell.model.dense_samples import lattice_count, on_lattice
from driftcell.model.interfaces import Interfaces
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.collective import together
from driftcell.simplicial.simplices import chunks

_HALVINGS = {1: 12, 2: 5, 3: 3}  # of a box, to sharpen its bounds
_BOXES = 2**9  # that are halved together
_LINE_SAMPLES = 24
_ROUND_OFF = 1e-12  # cells
_REACH = 2.5  # cells; a layer is thin if a tangent crosses it within that distance
_FAR = (1.6, 2.4)  # times that, where a tangent has left any shell that is thinner than a throat's wall


@dataclass(frozen=True)
class Unseen:
    """What a mesh may miss or misshape."""

    point: tuple[float, ...]  # within a cell of it; of a solid one if there is any
    volume: float  # of the boxes that hold it, as a fraction of the unit cell
    is_solid: bool  # a wall may leak or a throat be closed, so `volume` does not bound the effect

    def diagnostic(self, unit_cell: UnitCell) -> Diagnostic:
        subject = "The solid has a wall or a gap" if self.is_solid else "The formulas have a layer or an inclusion"
        effect = "A wall may leak there, or a throat be closed" if self.is_solid else "The result may be far off"
        return Diagnostic(
            Code.UNSEEN_FEATURE,
            f"{subject} near {unit_cell.point_text(self.point)} that is too fine for the mesh. {effect}. Raise the "
            "resolution. A thin wall is followed exactly if it is written as abs(...) < width, with a width of at "
            "least 1e-5 cells.",
        )


class _Suspects(NamedTuple):
    places: Reals
    is_solid: Mask  # whether a wall or a gap is in doubt there, and not only a coefficient


def _of_solid(places: Reals) -> _Suspects:
    return _Suspects(places, np.ones(len(places), bool))


def _joined(found: list[_Suspects]) -> _Suspects:
    return _Suspects(np.concatenate([each.places for each in found]), np.concatenate([each.is_solid for each in found]))


def find_unseen(
    interfaces: Interfaces, surfaces: Sequence[Expression], chart: Chart, first: Indices, last: Indices, comm: MPI.Comm
) -> Unseen | None:
    """Collective. Each rank searches along `surfaces` in its boxes, from the vertex `first` to `last`."""
    has_solid, has_several = interfaces.solid is not ZERO, len(interfaces.level_sets) > 1
    found = [_of_solid(np.empty((0, len(first))))]
    with together(comm):
        for level_set in (LevelSet(each, chart) for each in surfaces if not each.is_opaque):
            boxes, slopes = level_set.near_boxes(first, last), slopes_per_cell(level_set.expression, chart)
            found += [_turning(level_set, slopes, interfaces, part) for part in chunks(boxes, _BOXES)]
            has_steps = any(may_jump(node.operation) for node in nodes([level_set.expression]))
            if not (has_solid or has_several or has_steps):
                continue
            surface = _surface(level_set, slopes, boxes)
            if has_steps:
                found.append(_beside_own_image(level_set, surface, interfaces))
            if has_solid:
                found.append(_of_solid(_throats(surface, interfaces.solid, chart)))
            if has_several:
                found.append(_thin_layers(surface, interfaces, chart))
        if has_solid:
            search = _thin_parts if interfaces.solid.is_opaque else _films
            found.append(_of_solid(search(interfaces.solid, chart, first, last)))
    places, is_solid = _joined(found)
    count = comm.allreduce(len(np.unique(np.floor(places), axis=0)))
    if not count:
        return None
    any_solid = comm.allreduce(bool(is_solid.any()), MPI.LOR)
    place = min(own for own in comm.allgather(min(places[is_solid == any_solid].tolist(), default=None)) if own)
    return Unseen(tuple(chart.points(np.array(place)).tolist()), count / int(chart.resolution.prod()), any_solid)


def _turning(level_set: LevelSet, slopes: Vector, interfaces: Interfaces, boxes: Indices) -> _Suspects:
    """Where bounds cannot show that any two normals in a box make an acute angle."""
    chart, n = level_set.chart, boxes.shape[1]
    owners, low, width = np.arange(len(boxes)), boxes - WARP, 1 + 2 * WARP
    found = []
    for halving in range(_HALVINGS[n] + 1):
        if halving:
            width /= 2
            owners, low = np.repeat(owners, 2**n), (low[:, None] + width * chart.corners).reshape(-1, n)
        value, solid, *rest = chart.bounds(
            [level_set.expression, interfaces.solid, *slopes, *interfaces.switches], low, low + width
        )
        gradient, switches = rest[:n], rest[n:]
        matters = solid.broken | (solid.holds_zero & np.any([each.broken for each in switches], axis=0))
        # A level set has no normal where it jumps.
        kept = np.flatnonzero(value.holds_zero & ~value.broken.astype(bool) & matters)
        least, most = np.full((len(boxes), n), np.inf), np.full((len(boxes), n), -np.inf)
        np.minimum.at(least, owners[kept], np.transpose([each.low[kept] for each in gradient]))
        np.maximum.at(most, owners[kept], np.transpose([each.high[kept] for each in gradient]))
        with np.errstate(all="ignore"):
            is_acute = np.minimum(least * most, np.minimum(least**2, most**2)).sum(axis=1) > 0
        kept = kept[~is_acute[owners[kept]]]
        owners, low = owners[kept], low[kept]
        centres = (low + width / 2).clip(boxes[owners], boxes[owners] + 1 - TOLERANCE)
        # Halving cannot clear a box that holds many sheets of the surface, and would keep all of its parts.
        settled = np.full(len(owners), halving == _HALVINGS[n])
        if not halving:
            settled = _is_crossed_often(level_set, boxes[owners])
        found.append(_Suspects(centres[settled], solid.broken[kept][settled].astype(bool)))
        owners, low = owners[~settled], low[~settled]
        if not len(owners):
            break
    return _joined(found)


def _is_crossed_often(level_set: LevelSet, boxes: Indices) -> Mask:
    """Whether the surface crosses a line through each box more than three times."""
    fractions = np.sort(np.arange(1, _LINE_SAMPLES + 1) * np.sqrt(2) % 1)
    is_negative = level_set.is_negative(boxes + np.multiply.outer(fractions, SKEW[: boxes.shape[1]] ** 8)[:, None])
    return np.diff(is_negative, axis=0).sum(axis=0) > 3


class _Surface(NamedTuple):
    roots: Reals  # points on it, about a cell apart
    normals: Reals
    tangents: Reals  # (way, axis, root, n)
    rises: Reals  # (axis, root): how far on the positive side the tangents end


def _surface(level_set: LevelSet, slopes: Vector, boxes: Indices) -> _Surface:
    chart, n = level_set.chart, boxes.shape[1]
    segments = []
    for step, slope in zip(np.eye(n), slopes, strict=True):
        starts = boxes + (1 - step) * SKEW[:n] ** 8
        # One that crosses the surface twice is split where the level set turns.
        ends, (turning, fractions) = starts + step, LevelSet(slope, chart).crossings(starts, starts + step)
        ends[turning] = starts[turning] + fractions[:, None] * step
        segments += [(starts, ends), (ends[turning], starts[turning] + step)]
    starts, ends = map(np.concatenate, zip(*segments, strict=True))
    crossed, fractions = level_set.crossings(starts, ends)
    roots = starts[crossed] + fractions[:, None] * (ends - starts)[crossed]
    gradients = np.transpose([chart.values(slope, roots) for slope in slopes])
    lengths = np.linalg.norm(gradients, axis=1)
    regular = (lengths > 0) & (lengths < np.inf)
    roots, lengths, normals = roots[regular], lengths[regular], gradients[regular] / lengths[regular, None]
    ways = np.array([-1.0, 1.0])[:, None, None, None]
    tangents = _REACH * ways * (np.eye(n)[:, None] - normals * normals.T[..., None])
    # Values at the ends of the tangents would not do, as these may pass a kink or a face of the unit cell.
    hessians = np.array([[chart.values(each, roots) for each in slopes_per_cell(slope, chart)] for slope in slopes])
    with np.errstate(all="ignore"):
        rises = np.einsum("ari,ijr,arj->ar", tangents[0], hessians, tangents[0]) / (2 * lengths)
    return _Surface(roots, normals, tangents, np.nan_to_num(rises, posinf=0, neginf=0))


def slopes_per_cell(expression: Expression, chart: Chart) -> Vector:
    """The derivatives along the axes, per cell of the grid."""
    sides = chart.unit_cell.sides
    return tuple(derivative(expression, k, sides[k]) * step for k, step in enumerate(chart.spacing))


def states_at(interfaces: Interfaces, chart: Chart, places: Reals) -> Reals:
    """What tells the regions between the interfaces apart, along a first axis: the solid, and then each switch."""
    is_solid = chart.values(interfaces.solid, places) != 0
    return np.array([is_solid, *(np.where(is_solid, 0, chart.values(each, places)) for each in interfaces.switches)])


def _throats(surface: _Surface, solid: Expression, chart: Chart) -> Reals:
    """Where a convex pore grazes another, so that its chords may miss an overlap.

    There the wall is thinner than the chords sag, and it thickens along the tangent, which a shell does not.
    """

    def is_solid(places: Reals) -> Mask:
        return chart.values(solid, places % chart.resolution) != 0

    roots, normals, tangents, rises = surface
    is_throat, clear = np.zeros(len(roots), bool), 3 * TOLERANCE * normals
    for side in (-1, 1):
        sags = side * rises
        depths = 2 * sags.max(axis=0).clip(0, 0.5)[:, None]
        is_wall = is_solid(roots + side * clear) & ~is_solid(roots - side * clear)
        chosen = np.flatnonzero(is_wall & (sags.min(axis=0) > -TOLERANCE) & (sags.max(axis=0) > TOLERANCE))
        is_thin = ~is_solid((roots + side * depths * normals)[chosen] + tangents[:, :, chosen] / _REACH).any(
            axis=(0, 1)
        )
        steepest = tangents[:, sags.argmax(axis=0)[chosen], chosen]
        thickens = is_solid(roots[chosen] + np.multiply.outer(_FAR, steepest)).all(axis=0).any(axis=0)
        is_throat[chosen] |= is_thin & thickens
    return roots[is_throat]


def _beside_own_image(level_set: LevelSet, surface: _Surface, interfaces: Interfaces) -> _Suspects:
    """Where a shape that a mod repeats comes within a box of its next copy. Bounds say nothing across that step."""
    chart, normals = level_set.chart, np.concatenate([surface.normals, -surface.normals])
    behind, before, beyond = np.tile(surface.roots, (2, 1)) + np.multiply.outer(
        [-3 * TOLERANCE, 3 * TOLERANCE, 1 + 2 * WARP], normals
    )
    returns = np.flatnonzero(level_set.is_negative(before) != level_set.is_negative(beyond))
    # A step that is an interface has a level set of its own, which the mesh follows.
    for other in (LevelSet(each, chart) for each in interfaces.level_sets if each is not level_set.expression):
        if len(returns):
            returns = returns[other.is_negative(before[returns]) == other.is_negative(beyond[returns])]
    differ = states_at(interfaces, chart, behind[returns]) != states_at(interfaces, chart, before[returns])
    is_interface = differ.any(axis=0)
    return _Suspects(before[returns][is_interface], differ[0, is_interface])


def _films(solid: Expression, chart: Chart, first: Indices, last: Indices) -> Reals:
    """Solid on a face of the unit cell that is too thin to be read on either side of it."""
    n = len(first)
    found = [np.empty((0, n))]
    for axis in np.flatnonzero((first == 0) & (last > 0)):
        ranges = [np.arange(first[k], last[k]) + SKEW[k] / 2 if k != axis else [0.0] for k in range(n)]
        near = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, n)
        both = np.array([near, near + np.eye(n)[axis] * chart.resolution])
        inside = both + TOLERANCE * np.multiply.outer([1, -1], np.eye(n)[axis])[:, None]
        on_faces = np.broadcast_to(Evaluator([solid])(list(np.moveaxis(chart.points(both), -1, 0)))[0], both.shape[:2])
        found.append(near[on_faces.any(axis=0) & ~chart.values(solid, inside).any(axis=0)])
    return np.concatenate(found)


def _thin_parts(solid: Expression, chart: Chart, first: Indices, last: Indices) -> Reals:
    """In a dense sample, the solid and the pores that lie far from any room for a whole box."""
    from scipy import ndimage

    count = lattice_count(chart.unit_cell)
    per_box = count / chart.resolution
    is_solid = on_lattice([solid], chart.unit_cell)[0] != 0
    is_thin = np.zeros_like(is_solid)
    for part in (is_solid, ~is_solid):
        # So many samples in a row span a box. A mesh that is finer than the sample is taken to see what that does.
        roomy = ndimage.minimum_filter(part, np.where(per_box > 1, np.ceil(per_box).astype(int) + 1, 1), mode="wrap")
        reach = np.ceil((0.5 + _REACH) * per_box).astype(int) + 1
        is_thin |= part & ~ndimage.maximum_filter(roomy, 2 * reach + 1, mode="wrap")
    places = (np.argwhere(is_thin) + 0.5) / per_box
    return places[((places >= first) & (places < last)).all(axis=1)]


def _thin_layers(surface: _Surface, interfaces: Interfaces, chart: Chart) -> _Suspects:
    """Layers beside the surface that are lost in the tolerance, or between the surface and its chords.

    Chords give a curved membrane the wrong thickness, and Ā an erratic error. They do a solid wall no harm.
    """
    roots, normals, tangents, rises = surface
    states = partial(states_at, interfaces, chart)
    is_thin = np.zeros(len(roots), bool)
    for side in (-1, 1):
        beside, clear = states(roots + side * _ROUND_OFF * normals), 3 * TOLERANCE * side * normals
        across = side * normals * np.where(beside[0], 0, (side * rises).clip(0, 1))[..., None]
        # A layer ends in all these directions. At a corner, one of the tangents stays beside the surface.
        around = states(roots + clear + np.array([*tangents, across, np.broadcast_to(-2 * clear, across.shape)]))
        ends = (around != beside[:, None, None]).any(axis=0).all(axis=0)
        is_thin |= (ends & (side * rises > -TOLERANCE)).any(axis=0)
    (solid,) = chart.bounds([interfaces.solid], roots[is_thin] - WARP, roots[is_thin] + WARP)
    return _Suspects(roots[is_thin], solid.broken != 0)
