"""The pencil in the Fourier basis. Functions and densities are their values at the points, and so are loads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from driftcell.base.arrays import Complexes, Reals
from driftcell.discrete.generator import Level
from driftcell.discrete.pencil import Pencil, Product, Solve
from driftcell.discrete.spectral.collocation import Collocation
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.formulas.expression import Evaluator, Expression
from driftcell.linalg.recipes import Regime
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.connectivity import Clusters
from driftcell.model.axes import Derivative
from driftcell.model.terms import Form
from driftcell.parallel.collective import together


class SpectralPencil(Pencil):
    def __init__(
        self, level: Level, weight: Expression, w: Reals, measure: Reals, series: dict[str, Complexes]
    ) -> None:
        """`w` is the weight at the points. What is noted joins the `series` of the solutions."""
        assert isinstance(level.vertices, Modes)
        self._modes, self._series, self._w = level.vertices, series, w
        modes, survey = self._modes, level.survey
        super().__init__(level.model, [weight], measure, Clusters.whole(modes, measure.size), level.context)
        self._regime = Regime(self.model.is_reversible, survey.cell_peclet, 0.0, survey.weighted_contrast)
        self._points = math.prod(modes.resolution[axis] for axis in modes.axes)
        self._symbols: dict[Derivative, Complexes] = dict([(None, np.ones((), complex)), *modes.derivatives.items()])

    @property
    def size(self) -> int:
        return math.prod((self._modes.resolution[axis] - 1) | 1 for axis in self._modes.axes)

    def operator(self, form: Form) -> Product:
        modes, symbols, terms = self._modes, self._symbols, self._at_points(form)

        def apply(row: Reals, transposed: bool) -> Reals:
            ordered = {pair[:: -1 if transposed else 1]: factor for pair, factor in terms.items()}
            series, moments = self._coefficients(row), np.zeros(modes.shape, complex)
            slopes = {a: modes.backward(symbols[a] * series) for a in dict.fromkeys(a for a, _ in ordered)}
            for test in dict.fromkeys(b for _, b in ordered):
                flux = sum(factor * slopes[a] for (a, b), factor in ordered.items() if b == test)
                moments += np.conj(symbols[test]) * modes.forward(np.asarray(flux))
            return modes.backward(modes.kept * moments).ravel() / self._points

        return lambda rows, transposed=False: np.stack([apply(row, transposed) for row in rows])

    @contextmanager
    def solver(self, shift: float, rtol: float, adjoint: bool = False) -> Iterator[Solve]:
        # `Collocation` takes the derivative of the test function first.
        modes, terms = self._modes, self._at_points(self._shifted(shift, not adjoint))
        system = Collocation(
            modes, terms, replace(self._regime, symmetric=False) if self.is_changed else self._regime, self._w
        )
        with closing(system), Solver(system, "corrector", self._quiet(rtol)) as solver:

            def solve(load: Reals) -> Reals:
                (pairs,) = solver.solve(Task("resolvent", system.load(self._points * self._coefficients(load)), 0.0))
                return modes.backward(pairs.view(complex).reshape(modes.shape)).ravel()

            yield lambda loads: np.stack([solve(load) for load in loads])

    def note(self, name: str, functions: Reals) -> None:
        self._series |= {f"{name}_{k + 1}": self._coefficients(row) for k, row in enumerate(functions)}

    def _coefficients(self, row: Reals) -> Complexes:
        return self._modes.kept * self._modes.forward(row.reshape(self._modes.point_shape))

    def _at_points(self, form: Form) -> Terms:
        """Without the derivatives along the axes on which nothing depends."""
        terms = {pair: factor for pair, factor in form[0].items() if self._symbols.keys() >= {*pair}}
        with together(self.comm):
            return dict(zip(terms, Evaluator([*terms.values()])(self._modes.points()), strict=True))
