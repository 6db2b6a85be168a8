"""The coefficients as the dimensionless quantities whose means govern Ā, sampled apart from any mesh."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import (
    ONE,
    ZERO,
    Evaluator,
    Expression,
    Vector,
    apply,
    axes_of,
    constant,
    entries,
    nodes,
    total,
)
from driftcell.formulas.intervals import bounds
from driftcell.formulas.linear import slopes
from driftcell.formulas.operations import may_jump
from driftcell.formulas.tables import tables_in
from driftcell.model.data_points import peak_points
from driftcell.model.dense_samples import RoughBoxes, rough_boxes
from driftcell.model.model import Material, Model
from driftcell.model.sampling import finite, sample
from driftcell.model.unit_cell import scattered_places

_BOXES = 8  # along a side, on which bounds are taken
_STARTS = 32
_STEPS = 20
_MOST_GATES = 48
_OFF_THE_GATE = 1.37e-13  # of a side; on it, x < a and x > a would both be false, which they are nowhere else
_SHORT_OF_GATE = 0.7  # of a step of Newton's
_WAVES = ("sin", "cos")
_COMPARISONS = ("less", "less_equal", "min", "max")
_SWITCHES_AT_ZERO = ("sign", "heaviside", "exp", "tanh", "erf", "arctan", "cosh")
_BAND_LIMITED = {"constant", "coordinate", "multiply", "sin", "cos"}  # beside the linear operations
_DRIFT_EFFECT = 0.4  # a drift enters linearly, so a cut cell is wrong only by the error of the quadrature: 0.3 at most
WEAKEST_PECLET = 1e-6  # below it, round-off in the effective drift falls no further
_LEAST_ACROSS = 1e-30  # of the diffusion along a shear; a higher barrier across it would overflow
_HIDDEN = 0.5  # of its scale; a wave of two cells exceeds it
_BEYOND_SAMPLE = 0.1  # of a range; the top of a peak that the sample did see is a little higher too
_CHUNK = 2**13  # points evaluated at once


@dataclass(frozen=True)
class Feature:
    """An error of d in the mean of `expression`/`scale` changes Ā or b̄ by at most about d, relatively."""

    expression: Expression
    scale: float = 1.0
    is_drift: bool = False
    is_strong_shear: bool = False  # its scale is its own variation
    arithmetic_mean: float | None = None  # of a conductance: the upper bound that it puts on Ā
    harmonic_mean: float | None = None  # of a resistance: the lower bound


class Features:
    """Points are given as fractions of the cell's sides. Values are NaN in solid, and where they are not finite."""

    def __init__(self, model: Model, drift: Callable[[Material], Vector]) -> None:
        """`drift` is the one that the scheme integrates."""
        self.unit_cell, self._fluids, self._in_pores = model.domain, model.fluids, model.in_pores
        self._drift = lambda material: material.domain.along_edges(drift(material))
        others = [*dict.fromkeys(formula for _, formula in model.others)]
        terms = [model.potential, *others]
        for material in model.fluids:
            terms += [*entries(material.diffusion), *material.drift]
        self._terms, self.formulas = terms, nodes(terms)
        self.axes = sorted(axes_of(terms))
        # Sums and products of waves have no narrow features, so few points see all of them.
        self.band_limited = all(node.operation in _BAND_LIMITED or slopes(node) for node in self.formulas)
        self._places = self.fractions(2**11 if self.band_limited else 2**15)
        if sample([model.solid], self.unit_cell, self._places).all():  # there would be nothing to measure
            self._in_pores = lambda expression: expression
        self.columns: list[Feature] = []
        if not self.axes:
            return
        for material in model.fluids:
            is_everywhere = len(model.materials) == 1 or material.fills_cell or bool(model.solid.axes)
            is_regular = all(row[i] is not ZERO for i, row in enumerate(material.diffusion))
            found = self._of(material, self._drift(material), alone=is_everywhere and is_regular)
            self.columns += {f.expression: f for f in found if f.expression.axes and 0 < f.scale < math.inf}.values()
        found = (Feature(formula, self._mean(formula)) for formula in others if formula.axes)
        self.columns += [feature for feature in found if 0 < feature.scale < math.inf]
        if self.columns:
            values = self(self._places)
            self.low, self.high = np.fmin.reduce(values), np.fmax.reduce(values)

    @cached_property
    def rough(self) -> RoughBoxes:
        """Where a Python function may have a feature that is too small for the other samples."""
        return rough_boxes(self._terms, self.unit_cell)

    def fractions(self, count: int) -> Reals:
        return scattered_places(self.unit_cell, count)

    def __call__(self, fractions: Reals) -> Reals:
        """The values (..., columns) at places (..., n)."""
        places = fractions.reshape(-1, self.unit_cell.dimension)
        expressions, scales = [self._in_pores(f.expression) for f in self.columns], [f.scale for f in self.columns]
        values = np.empty((len(places), len(expressions)))
        with np.errstate(all="ignore"):
            for first in range(0, len(places), _CHUNK):
                chunk = slice(first, first + _CHUNK)
                values[chunk] = finite(sample(expressions, self.unit_cell, places[chunk]) / scales)
        return values.reshape(*fractions.shape[:-1], len(expressions))

    def peclet(self, axis: int) -> float:
        """The largest |v|L/A along an axis."""
        side = self.unit_cell.sides[axis]
        numbers = (
            self._sample(self._drift(fluid)[axis] * side / fluid.diffusion_along_edges[axis][axis])
            for fluid in self._fluids
        )
        return max(float(np.nan_to_num(np.abs(values)).max()) for values in numbers)

    def spans(self) -> Reals:
        """A bound on the range of each column, which holds in the smallest inclusion too."""
        cell, expressions = self.unit_cell, [f.expression for f in self.columns]
        corners = np.array(list(itertools.product(range(_BOXES), repeat=cell.dimension)))
        found = bounds(nodes(expressions), cell.points(corners / _BOXES), cell.points((corners + 1) / _BOXES))
        return np.array(
            [(np.max(found[f.expression].high) - np.min(found[f.expression].low)) / f.scale for f in self.columns]
        )

    def effect(self, defects: Reals, size: float) -> float:
        """The relative change in an Ā of norm `size` that errors in the means of the columns may cause."""
        size = max(size, 1e-300)  # closed pores leave 0
        of_drift = of_others = 0.0
        for feature, defect in zip(self.columns, defects, strict=True):
            # Ā hardly feels a bound that it is far from, unless the mesh has that bound quite wrong.
            nearness = 1.0
            if feature.arithmetic_mean:
                nearness = size / feature.arithmetic_mean
            elif feature.harmonic_mean:
                nearness = feature.harmonic_mean / size
            effect = defect * min(1.0, 2 * max(nearness, defect))
            if feature.is_drift:
                of_drift = max(of_drift, effect * _DRIFT_EFFECT)
            else:
                of_others = max(of_others, effect)
        return float(of_others + of_drift)

    def hides_a_shear(self, defects: Reals) -> bool:
        """Whether much of a strong shear is missed. It may then disperse many times more than the mesh shows."""
        return any(f.is_strong_shear and defect > _HIDDEN for f, defect in zip(self.columns, defects, strict=True))

    def _of(self, material: Material, drift: Vector, alone: bool) -> Iterator[Feature]:
        """A material that is not `alone` need not be positive outside its own region, so it is not inverted."""
        A, V, length = material.diffusion_along_edges, material.potential, self.unit_cell.length
        potentials = self._sample(V)
        lowest, highest = np.fmin.reduce(potentials), np.fmax.reduce(potentials)
        weight, inverse = apply("exp", -(V - lowest)), apply("exp", V - highest)
        mean_weight = self._mean(weight)
        yield from (Feature(V), Feature(weight, mean_weight))
        if material.changes_time:  # the time spent in a place counts in full, whatever else limits Ā
            yield Feature(weight / material.pace, self._mean(weight / material.pace))
        resistances = [self._mean(inverse / row[i]) for i, row in enumerate(A) if alone]
        harmonics = [math.exp(lowest - highest) / (mean_weight * resistance) for resistance in resistances]
        # However weak a force is, the effective drift is in proportion to it.
        peclets = [self._mean(apply("abs", drift[i] * length / row[i])) for i, row in enumerate(A)]
        force = float(np.clip(np.nan_to_num(peclets).max(), WEAKEST_PECLET, 1))
        for i, row in enumerate(A):
            a = row[i]
            conductance = self._mean(weight * a)
            yield Feature(weight * a, conductance, arithmetic_mean=conductance / mean_weight)
            if not alone:
                yield Feature(drift[i], force * conductance / mean_weight / length, is_drift=True)
                continue
            yield Feature(inverse / a, resistances[i], harmonic_mean=harmonics[i])
            for j in range(i):
                yield Feature(apply("arctanh", row[j] / apply("sqrt", a * A[j][j])))
            peclet = drift[i] * length / a
            if i in peclet.axes:  # a drift that varies along itself builds barriers
                yield Feature(peclet, force, is_drift=True)
                continue
            # A shear disperses more as less diffuses across it, in its own place or through the whole cell.
            # A sum stands for the largest ratio, since a maximum has kinks, which the spectra would take for real.
            crossed = [j for j in range(len(A)) if j in drift[i].axes]
            across = [A[j][j] for j in crossed]
            across += [
                constant(max(harmonics[j], _LEAST_ACROSS * conductance)) for j in crossed if (A[j][j] * weight).axes
            ]
            ratios = (a / entry for entry in dict.fromkeys(across) if entry is not a)
            shear = peclet * apply("sqrt", total([ONE, *ratios]))
            # It counts only beside its own variation.
            scale = self._spread(shear) / 2
            yield Feature(shear, max(force, scale), is_drift=True, is_strong_shear=scale > 1)

    def _sample(self, expression: Expression) -> Reals:
        places = self._places if expression.axes else self._places[:1]
        return sample([self._in_pores(expression)], self.unit_cell, places)[:, 0]

    def _spread(self, expression: Expression) -> float:
        """The mean distance from the mean."""
        values = self._sample(expression)
        values = values[np.isfinite(values)]
        return float(np.abs(values - values.mean()).sum() / len(self._places)) if len(values) else 0.0

    def _mean(self, expression: Expression) -> float:
        return 1.0 if expression is ONE else float(np.nan_to_num(np.abs(self._sample(expression))).mean())


def is_rough(values: Reals, threshold: float) -> Reals:
    """Whether five evenly spaced values, along the first axis, are far from any cubic, beside their range."""
    second = np.diff(values, 2, axis=0)
    fourth = np.abs(second[0] - 2 * second[1] + second[2])
    high, low = values.max(axis=0), values.min(axis=0)
    # At the crest of a smooth wave the range is small, but the curvature is still far above the fourth difference.
    smooth = threshold * np.maximum(high - low, 8 * np.abs(second).max(axis=0))
    return fourth > smooth + 1e-8 * np.maximum(1, np.maximum(high, -low))


def narrow_feature_heights(features: Features, fitted: bool) -> Reals:
    """How far each column goes beyond all that the sample of points saw. A `fitted` mesh looks after its steps."""
    # Between fixed ends a gate may lie on a face and have no other side, so those without waves are neared from one.
    lone = (gate for gate in _gates(features, fitted) if all(node.operation not in _WAVES for node in nodes([gate])))
    paths = paths_to_gates(features, fitted)
    paths += [_newton_path(gate, features, features.fractions(_STARTS), _SHORT_OF_GATE) for gate in lone]
    # The jumps account for data with steps.
    splines = [table for table in tables_in(features.formulas).values() if not table.stepped]
    if not (paths or splines) or not features.columns:
        return np.zeros(len(features.columns))
    n = features.unit_cell.dimension
    peaks = [peak_points(table, n) for table in splines]
    values = features(np.concatenate([*peaks, *(path.reshape(-1, n) for path in paths)]))
    beyond = np.fmax(np.fmax.reduce(values) - features.high, features.low - np.fmin.reduce(values))
    return np.nan_to_num(np.where(beyond > _BEYOND_SAMPLE * (features.high - features.low), beyond, 0.0))


def paths_to_gates(features: Features, fitted: bool = False) -> list[Reals]:
    """For each place where a formula may change abruptly, points that close in on it, as (step, path, axis)."""
    return [_newton_path(gate, features, features.fractions(_STARTS)) for gate in _gates(features, fitted)]


def paths_to_crossings(features: Features, fitted: bool) -> list[Reals]:
    """Likewise, but they start beside the other gates, since few scattered points lie in a thin wall."""
    gates = _gates(features, fitted=False)
    if len(gates) < 2 or len(features.axes) < 2:
        return []
    paths, turns = np.stack(paths_to_gates(features)), np.arange(_STARTS)
    found = []
    for gate in _gates(features, fitted):
        others = np.resize([k for k, other in enumerate(gates) if other is not gate], _STARTS)
        # Successive iterates lie on opposite sides of a gate.
        steps = _STEPS // 2 + turns // (len(gates) - 1) % (_STEPS // 2)
        found.append(_newton_path(gate, features, paths[others, steps, turns]))
    return found


def _gates(features: Features, fitted: bool) -> list[Expression]:
    space = frozenset(features.unit_cell.space_axes)

    def is_followed(node: Expression) -> bool:
        """Time steps end on a switch, so they miss no pulse, however short."""
        return may_jump(node.operation) and (node.axes.isdisjoint(space) or (fitted and node.axes <= space))

    abrupt = [node for node in features.formulas if not is_followed(node)]
    gates = [gate for gate in dict.fromkeys(map(_gate, abrupt)) if gate and gate.axes and not gate.is_opaque]
    return gates[:_MOST_GATES]


def _gate(node: Expression) -> Expression | None:
    """The gate of `node`: an expression near whose zeros it may change abruptly."""
    if node.operation in _COMPARISONS:
        return node.arguments[0] - node.arguments[1]
    if node.operation in _SWITCHES_AT_ZERO:
        return node.arguments[0]
    return node.arguments[1] if node.operation == "divide" else None


def _newton_path(gate: Expression, features: Features, starts: Reals, factor: float | None = None) -> Reals:
    """All iterates of Newton's method. With no `factor` on its steps, it overshoots to visit both sides of a zero."""
    unit_cell = features.unit_cell
    evaluator = Evaluator([gate, *(derivative(gate, k, side) * side for k, side in enumerate(unit_cell.sides))])
    path, overshoot = [starts], factor or np.linspace(1.1, 1.5, _STARTS)
    for _ in range(_STEPS):
        value, *partials = np.broadcast_arrays(*evaluator(list(unit_cell.points(path[-1]).T)))
        gradient = np.stack(partials, axis=1)
        with np.errstate(all="ignore"):
            step = gradient * (overshoot * value / (gradient**2).sum(axis=1))[:, None]
        path.append((path[-1] - np.where(np.isfinite(step), step, 0.0)) % 1)
    return (np.stack(path) + _OFF_THE_GATE) % 1
