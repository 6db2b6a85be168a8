"""The pencil of linear elements with discrete states. Those that rest have unknowns too, since a shift acts in them.

Values are indexed by vertex, and then by joint state. The terms without a gradient are lumped at the vertices.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from driftcell.base.arrays import Reals
from driftcell.discrete.generator import Level
from driftcell.discrete.p1.pencil import ElementPencil, local_form
from driftcell.discrete.p1.stepped_system import CoupledSystem, SpaceLevels, SpaceTimeVertices, within_vertices
from driftcell.discrete.pencil import Pencil
from driftcell.formulas.expression import ONE, ZERO, Expression, apply, coordinate, evaluate
from driftcell.linalg.operator import Assembled
from driftcell.linalg.recipes import DEFAULT_RTOL, Regime
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.connectivity import Clusters
from driftcell.model.axes import Jump, Pair
from driftcell.model.model import Model
from driftcell.model.sections import in_state, joint_states
from driftcell.model.terms import Form
from driftcell.model.unit_cell import scattered_points

_RTOL = DEFAULT_RTOL / 100  # of the measure
_SAMPLES = 2**10


class SwitchingPencil(ElementPencil):
    load, drift_loads = Pencil.load, Pencil.drift_loads  # the short cuts of the elements know no states

    def __init__(self, level: Level, particles: Reals, clusters: Clusters, levels: SpaceLevels) -> None:
        """`particles` is ∫rφ, by which separate clusters share them."""
        model, survey, self._states, self._levels = level.model, level.survey, joint_states(level.model), levels
        self._space, count = level.build_space(), len(self._states)
        super().__init__(
            level,
            [_weight(model)] * len(model.materials),
            np.ones(len(particles) * count),
            replace(clusters, labels=clusters.labels.repeat(count)),
            Regime(False, survey.cell_peclet, survey.mesh_peclet, survey.weighted_contrast),
        )
        self.measure = self._measure(particles.repeat(count) / count)[None]

    def _measure(self, shares: Reals) -> Reals:
        weights, system = self._of_one[0], self._system(self._shifted(0.0, True), False, True)

        def scaled(x: Reals) -> Reals:
            return x / self.clusters.ratios(weights * x, shares)

        with Solver(system, "measure", self._quiet(_RTOL)) as solver:
            (measure,) = solver.solve(Task("measure", 0 * weights, 0.0, scaled, scaled(self.one[0]), lambda _: True))
        system.close()
        return scaled(measure)

    def _system(self, form: Form, is_regular: bool, adjoint: bool) -> CoupledSystem:
        vertices, operator = SpaceTimeVertices(self._space.mesh, len(self._states)), self._assembled(form, False)
        measure = None if adjoint or is_regular else self.measure[0]
        return CoupledSystem(vertices, operator, self._levels, self._regime, self.clusters, measure, is_regular)

    def _assembled(self, form: Form, stencil: bool) -> Assembled:
        space, count = self._space, len(self._states)
        forms = [[{pair: in_state(c, state) for pair, c in terms.items()} for terms in form] for state in self._states]
        in_space = (
            (
                k,
                k,
                local_form(
                    space, [{pair: c for pair, c in terms.items() if _has_gradient(pair)} for terms in own]
                ).values,
            )
            for k, own in enumerate(forms)
        )
        operator = space.assemble_in_time(in_space, count)
        entries = {(k, k): np.zeros(len(space.plex.owned)) for k in range(count)}
        for k, own in enumerate(forms):
            for a, b in dict.fromkeys(pair for terms in own for pair in terms if not _has_gradient(pair)):
                lumped = ElementPencil.load(self, [terms.get((a, b), ZERO) for terms in own])
                for row, row_sign in self._ends(k, b):
                    for column, sign in self._ends(k, a):
                        entries[row, column] = entries.get((row, column), 0) + row_sign * sign * lumped
        operator.mat.axpy(
            1.0, within_vertices(space.plex, count, entries), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        )
        return operator

    def _ends(self, place: int, derivative: object) -> list[tuple[int, int]]:
        """The states that a value or a jump takes, from the one at `place`, with their signs."""
        if not isinstance(derivative, Jump):
            return [(place, 1)]
        state, (axis, step) = self._states[place], derivative
        target = state | {axis: (state[axis] + step) % round(self.model.variables[axis].length)}
        return [(self._states.index(target), 1), (place, -1)]


def _weight(model: Model) -> Expression:
    """Each state's is measured from its own least potential, so that its ceiling is too."""
    weight, points = ZERO, scattered_points(model.domain, _SAMPLES)
    for state in joint_states(model):
        least = float(np.nanmin(evaluate([in_state(model.potential, state)], points)))
        is_there = math.prod((apply("equal", coordinate(axis), value) for axis, value in state.items()), start=ONE)
        weight = apply("where", is_there, model.boltzmann_weight(least), weight)
    return weight


def _has_gradient(pair: Pair) -> bool:
    return any(isinstance(derivative, int) for derivative in pair)
