"""The pencil of linear elements. K is the transpose of the measure's matrix, so derivatives are exact for it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from driftcell import _kernels
from driftcell.base.arrays import Reals
from driftcell.discrete.generator import Level
from driftcell.discrete.pencil import Pencil, Product, Solve
from driftcell.fem.space import Coefficient, LocalMatrix, Space
from driftcell.formulas.expression import ONE, ZERO, Expression
from driftcell.linalg.ladder import suits_stencils
from driftcell.linalg.operator import Adjustable
from driftcell.linalg.recipes import Regime
from driftcell.linalg.scalar import ScalarSystem, TransposedSystem
from driftcell.linalg.solver import METASTABLE_FLOOR, Solver, Task
from driftcell.mesh.connectivity import Clusters
from driftcell.model.terms import Form

_STACKED = 4  # loads that share each pass over a stencil


class ElementPencil(Pencil):
    def __init__(
        self, level: Level, weights: Sequence[Expression], measure: Reals, clusters: Clusters, regime: Regime
    ) -> None:
        super().__init__(level.model, weights, measure, clusters, level.context)
        self._level, self._regime, self.is_by_axis = level, regime, level.geometry.fixed_ends

    @property
    def least_shift(self) -> float:
        """With fixed ends, a cluster that touches no face would be singular."""
        return self._slow_rate if self.is_by_axis else 0.0

    @property
    def _slow_rate(self) -> float:
        """Far below that at which the longest wave would relax in the poorest conductor."""
        survey = self._level.survey
        return survey.diffusion_size / survey.contrast / self.model.unit_cell.length**2

    def operator(self, form: Form) -> Product:
        matrix = self._assembled(form, stencil=True)

        def product(rows: Reals, transposed: bool = False) -> Reals:
            (source, image), images = matrix.mat.createVecs(), np.empty(rows.shape)
            for row, result in zip(rows, images, strict=True):
                source.setArray(row)
                (matrix.apply_transpose if transposed else matrix.apply)(source, image)
                result[:] = image.array_r
            source.destroy()
            image.destroy()
            return images

        return product

    def load(self, factors: Sequence[Expression]) -> Reals:
        space = self._level.build_space()
        return space.load(lambda index: (factors[index], (ZERO,) * space.dimension))

    def drift_loads(self, form: Form | None = None) -> tuple[Reals, Reals]:
        """The kernel of the correctors gives them along all axes in one pass."""
        space, n = self._level.build_space(), len(self.directions)
        coefficients, unused = partial(_on_slopes, form or self.stiffness_form, n), space.local_matrix(stencil=True)

        def moments(density: Reals) -> Reals:
            sums = space.local_zeros(2 * n + 1)
            local = space.plex.with_ghosts(np.ascontiguousarray(density))
            space.run(_kernels.regular_correctors, coefficients, local, unused.target, sums)
            return np.ascontiguousarray(space.plex.to_owners(sums).T)

        weighted = moments(self.measure[0])
        return moments(self.one[0])[:n], 2 * weighted[n : 2 * n] - weighted[:n]

    @contextmanager
    def solver(self, shift: float, rtol: float, adjoint: bool = False) -> Iterator[Solve]:
        form, context = self._shifted(shift, adjoint), self._quiet(rtol)
        with ExitStack() as stack:

            def solver_of(system: ScalarSystem) -> Solver:
                return stack.enter_context(Solver(stack.enter_context(closing(system)), "corrector", context))

            if self.is_by_axis:
                solvers = [solver_of(self._held_system(form, free)) for free in self._free]
                yield lambda loads: np.concatenate(
                    [each.solve(Task("resolvent", load, 0.0)) for each, load in zip(solvers, loads, strict=True)]
                )
                return
            solver = solver_of(self._system(form, bool(shift), adjoint))

            def solve(loads: Reals) -> Reals:
                tasks = [Task("resolvent", np.array(load), 0.0, highest_floor=METASTABLE_FLOOR) for load in loads]
                batches = (tasks[k : k + _STACKED] for k in range(0, len(tasks), _STACKED))
                return np.stack([values for batch in batches for values in solver.solve(*batch)])

            yield solve

    @cached_property
    def _free(self) -> Reals:
        return 1.0 - self._level.build_space().mesh.on_faces.any(axis=2).T

    def _system(self, form: Form, is_regular: bool, adjoint: bool) -> ScalarSystem:
        mesh, regime = self._level.build_space().mesh, self._regime
        if self.is_changed:
            regime = replace(regime, symmetric=False)
        is_plain = is_regular or adjoint or regime.symmetric
        stencil = is_plain and suits_stencils(regime, mesh.span, self._context.options.of("corrector"))
        operator = self._assembled(form, stencil)
        if is_regular:
            return ScalarSystem(mesh, operator, "none", regime)
        if is_plain:
            return ScalarSystem(mesh, operator, "both" if regime.symmetric else "left", regime, self.clusters)
        return TransposedSystem(mesh, operator, regime, self.clusters, self.measure[0])

    def _held_system(self, form: Form, free: Reals) -> ScalarSystem:
        operator = self._assembled(form, stencil=False)
        diagonal = operator.diagonal()
        operator.rescale(free)
        operator.set_diagonal(diagonal)
        return ScalarSystem(self._level.build_space().mesh, operator, "none", self._regime)

    def _assembled(self, form: Form, stencil: bool) -> Adjustable:
        space = self._level.build_space()
        return space.assemble(local_form(space, form, stencil))


def local_form(space: Space, form: Form, stencil: bool = False) -> LocalMatrix:
    """Collective. With a row for each test density. Three kernels share out the kinds of terms."""
    local, axes = space.local_matrix(stencil=stencil), range(space.dimension)
    kinds = {(a is not None, b is not None) for terms in form for a, b in terms}
    has_advection = (True, False) in kinds

    def on_test_slopes(index: int) -> Sequence[Coefficient]:
        terms = {pair: c for pair, c in form[index].items() if pair[0] is None or not has_advection}
        A = tuple(tuple(terms.get((a, b), ZERO) for a in axes) for b in axes)
        return A, tuple(-terms.get((None, b), ZERO) for b in axes), ONE

    if has_advection:
        unused = space.local_zeros(2 * space.dimension + 1)
        space.run(
            _kernels.regular_correctors,
            partial(_on_slopes, form, space.dimension),
            space.local_zeros() + 1,
            local.target,
            unused,
        )
    if (False, True) in kinds or ((True, True) in kinds and not has_advection):
        space.run(_kernels.advection_diffusion, on_test_slopes, local.target)
    if (False, False) in kinds:
        space.run(_kernels.mass, lambda index: (form[index].get((None, None), ZERO),), local.target)
    return local


def _on_slopes(form: Form, dimension: int, index: int) -> Sequence[Coefficient]:
    """The A, v and w of the terms that have a slope of u, in one material."""
    terms, axes = form[index], range(dimension)
    A = tuple(tuple(terms.get((a, b), ZERO) for b in axes) for a in axes)
    return A, tuple(-terms.get((a, None), ZERO) for a in axes), ONE
