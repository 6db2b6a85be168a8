"""Where the formulas of a model with variables have steps or kinks across an axis, and the weight that steps need.

A basis of polynomials between these breaks converges as quickly as waves do for smooth formulas.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.formulas.derivative import derivative
from driftcell.formulas.expression import (
    ZERO,
    Expression,
    apply,
    constant,
    coordinate,
    evaluate,
    nodes,
    substituted,
    total,
)
from driftcell.formulas.linear import linear_parts
from driftcell.formulas.operations import may_jump
from driftcell.model.axes import States, Unbounded, Walled
from driftcell.model.boxes import narrow
from driftcell.model.model import Model
from driftcell.model.reweighting import as_drift
from driftcell.model.sampling import moved_to
from driftcell.model.sections import joint_states
from driftcell.model.unit_cell import scattered_points

_LOCATED, _SAME = 1e-13, 1e-9  # of an axis: how closely a break is found, and the thinnest piece
_MOST_PIECES = 256
_LINES, _SAMPLES, _HALVINGS = 16, 2**12, 32
_STANDS_OUT = 8  # a rise between two samples, over the changes in the rises beside it
_NEAR_WALL, _DIGITS = np.array([1e-8, 1e-7]), 4  # of an axis; and of the power of the density there
_JUMP = 1e-6  # of the largest value


@dataclass(frozen=True)
class Breaks:
    model: Model

    @cached_property
    def ends(self) -> dict[int, tuple[float, ...]]:
        """For each bounded axis that has breaks, the ends of its pieces. They include those of the axis."""
        found = {}
        for k, axis in enumerate(self.model.domain.axes):
            formulas = [formula for formula in self.model.formulas if k in formula.axes]
            if isinstance(axis, States | Unbounded) or not formulas:
                continue
            formulas += [derivative(formula, k, axis.length) for formula in formulas]
            inner = np.sort(np.append(self._of_steps(formulas, k), self._of_functions(formulas, k)))
            inner = inner[(np.diff(inner, prepend=0) > _SAME) & (inner < 1 - _SAME)]
            at_faces = axis.is_periodic and any(self._differs(formula, k, np.zeros(1)) for formula in formulas)
            if (len(inner) or at_faces) and len(inner) < _MOST_PIECES:
                found[k] = tuple(axis.points(np.concatenate([[0], inner, [1]])).tolist())
        return found

    def jumps_along(self, formula: Expression) -> set[int]:
        """The continuous axes across which it jumps, or may do so on a surface that is no break."""
        found = set()
        for k, ends in self.ends.items():
            axis = self.model.domain.axes[k]
            fractions = (np.array(ends[0 if axis.is_periodic else 1 : -1]) - axis.origin) / axis.length
            if k in formula.axes and self._differs(formula, k, fractions):
                found.add(k)
        for step in _steps([formula]):
            if len(axes := step.axes - self._states) > 1 or not axes <= self.ends.keys():
                found |= axes
        return found

    def weighted(self) -> Model:
        """The same problem, with only so much potential as keeps ρ = r·exp(V) continuous. The rest is a drift.

        Raises CaseError if there is no such potential.
        """
        model = self.model
        terms = [part * factor for part, factor in linear_parts(model.potential).items()]
        kept = total(term for term in terms if self.jumps_along(term)) if self.jumps_along(model.potential) else ZERO
        if not model.divergence_form:
            kept += apply("log", self._pace())
        kept += self._at_walls()
        if names := [model.domain.axes[k].name for k in kept.axes if isinstance(model.domain.axes[k], Unbounded)]:
            raise CaseError(
                "variables",
                f"a potential, or a diffusion in the nondivergence form, cannot both jump and depend on {names[0]}, "
                "which is unbounded. Smooth the step with tanh.",
            )
        return as_drift(model, kept, model.potential - kept)

    def _at_walls(self) -> Expression:
        """The potential of the poles that a drift has at walls, as that of a radius has."""
        found = ZERO
        for k, axis in self.model.continuous_variables.items():
            if not isinstance(axis, Walled) or axis.diffusion is ZERO:
                continue
            force = (self.model.drift_along(k) - derivative(axis.diffusion, k, axis.length)) / axis.diffusion
            for distance, sign in (
                (coordinate(k) - axis.origin, 1),
                (-coordinate(k) + (axis.origin + axis.length), -1),
            ):
                powers = self._on_lines(
                    force * distance * sign, k, (_NEAR_WALL if sign > 0 else 1 - _NEAR_WALL)[:, None]
                )
                if (power := round(float(powers[0, 0]), _DIGITS)) > 0 and np.ptp(powers) < 10**-_DIGITS:
                    found -= apply("log", distance / axis.length) * power
        return found

    def _pace(self) -> Expression:
        """The scalar factor by which the diffusion jumps. In the nondivergence form, r jumps by its inverse."""
        model, material = self.model, self.model.material(0)
        entries = [(a, {i, j}) for i, row in enumerate(material.diffusion_along_edges) for j, a in enumerate(row)]
        entries += [(axis.diffusion, {k}) for k, axis in model.continuous_variables.items()]
        jumping = [a for a, axes in entries if len(axes) == 1 and axes & self.jumps_along(a)]
        pace = jumping[0] if jumping else constant(1)
        rests = [(a / pace, axes) for a, axes in entries if a is not pace and a is not ZERO]
        vanishes = evaluate([pace], scattered_points(model.domain, 2**10))[:, 0] == 0
        if vanishes.any():  # as in a state that does not diffuse
            pace = apply("where", apply("equal", pace, 0), 1, pace)
        if model.time_axis in pace.axes or any(axes & self.jumps_along(rest) for rest, axes in rests):
            raise CaseError(
                "form",
                "with variables, the nondivergence form takes a diffusion that jumps only if all of it jumps by one "
                "factor, which does not depend on t. Smooth the step with tanh, or set form: divergence.",
            )
        return pace

    @cached_property
    def _states(self) -> set[int]:
        return {k for k, axis in self.model.variables.items() if isinstance(axis, States)}

    def _of_steps(self, formulas: Sequence[Expression], axis: int) -> Reals:
        """In fractions of the axis. Bounds find a pulse that any sample would miss."""
        steps = [step for step in _steps(formulas) if step.axes - self._states == {axis} and not step.is_opaque]
        states = [{coordinate(k): constant(s) for k, s in state.items()} for state in joint_states(self.model)]
        held = dict.fromkeys(itertools.starmap(substituted, itertools.product(steps, states)))
        if not (tests := [test for test in held if test.axes]):
            return np.empty(0)
        return narrow(tests, self.model.domain.as_box(), lambda bound: bound.broken, _LOCATED).centres[:, axis]

    def _of_functions(self, formulas: Sequence[Expression], axis: int) -> Reals:
        """Likewise for Python functions, which can only be sampled. A break counts if two lines have it."""
        found = [np.empty(0)]
        for formula in (each for each in formulas if each.is_opaque):
            fractions = np.linspace(_SAME, 1 - _SAME, _SAMPLES)
            values = self._on_lines(formula, axis, fractions[:, None])
            rises = np.diff(values, axis=0)
            bends = np.abs(np.diff(rises, axis=0))
            own, beside = np.minimum(bends[1:-2], bends[2:-1]), np.maximum(bends[:-3], bends[3:])
            for row, line in zip(*np.nonzero(own > _STANDS_OUT * beside + _JUMP * np.abs(values).max()), strict=True):
                low, high = fractions[row + 2 : row + 4]
                for _ in range(_HALVINGS):
                    places = np.linspace(low, high, 3)
                    steeper = np.abs(np.diff(self._on_lines(formula, axis, places[:, None])[:, line])).argmax()
                    low, high = places[steeper : steeper + 2]
                found.append(np.array([low]))
                if len(found) > _LINES * _MOST_PIECES:
                    return np.empty(0)
        places = np.sort(np.concatenate(found))
        return places[1:][np.diff(places) < _SAME]

    def _differs(self, formula: Expression, axis: int, fractions: Reals) -> bool:
        """Whether it jumps at any of these fractions of the axis."""
        offsets = _SAME / 8 * np.array([-3, -1, 1, 3])[:, None, None]
        before, rise, after = np.diff(self._on_lines(formula, axis, (fractions[:, None] + offsets) % 1), axis=0)
        size = np.abs(self._on_lines(formula, axis, np.linspace(0.013, 0.987, _LINES)[:, None])).max()
        return bool((np.abs(rise) > np.abs(before) + np.abs(after) + _JUMP * size).any())

    def _on_lines(self, formula: Expression, axis: int, fractions: Reals) -> Reals:
        """The last dimension is for the lines."""
        domain = self.model.domain
        starts = scattered_points(domain, _LINES * len(joint_states(self.model)))
        points = moved_to(starts, axis, domain.axes[axis].points(fractions))
        return np.nan_to_num(evaluate([formula], points.reshape(-1, domain.dimension))).reshape(points.shape[:-1])


def _steps(formulas: Sequence[Expression]) -> list[Expression]:
    """The nodes at which they may jump. Those of a choice or a logical operation are among the nodes of its tests."""
    derived = ("where", "and", "or", "not")
    return [node for node in nodes(formulas) if may_jump(node.operation) and node.operation not in derived]
