"""The pencil in the product of bases. Functions, densities and loads are this rank's coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.discrete.generator import Level
from driftcell.discrete.pencil import Pencil, Product, Solve
from driftcell.discrete.spectral.tensor.form import Forms
from driftcell.discrete.spectral.tensor.space import transformed
from driftcell.discrete.spectral.tensor.system import Matrix, TensorSystem
from driftcell.formulas.expression import Expression
from driftcell.linalg.solver import Solver, Task
from driftcell.mesh.connectivity import Clusters
from driftcell.model.bases import Hermite
from driftcell.model.terms import Form


class TensorPencil(Pencil):
    def __init__(
        self, level: Level, weight: Expression, forms: Forms, matrix: Matrix, series: dict[str, Reals], measure: Reals
    ) -> None:
        """`matrix` is that of the measure. What is noted joins the `series` of the solutions."""
        self._forms, self._matrix, self._series, self._space = forms, matrix, series, forms.space
        own = self._space.own
        super().__init__(level.model, [weight], measure.take(own), Clusters.whole(self._space, len(own)), level.context)
        self.one = self._space.one.take(own)[None]
        # The density at the nodes, with its mean along each unbounded axis. Far out, its own values mean nothing.
        tables = [
            np.eye(1, basis.size) if isinstance(basis, Hermite) or basis.size == 1 else basis.functions(basis.nodes)
            for basis in self._space.bases
        ]
        self._density = forms.multiplying(np.abs(transformed(dict(enumerate(tables)), measure)))

    def operator(self, form: Form) -> Product:
        matrix = self._forms.of(form[0])
        return lambda rows, transposed=False: _by_row(lambda row: matrix.on_own(row, not transposed), rows)

    @contextmanager
    def solver(self, shift: float, rtol: float, adjoint: bool = False) -> Iterator[Solve]:
        matrix, context = self._matrix, self._quiet(rtol)
        if shift:
            matrix = Matrix(self._forms.of(self._shifted(shift, False)[0]), matrix.methods, is_singular=False)
        system = TensorSystem(matrix, not adjoint, context)
        with closing(system), Solver(system, "corrector", context) as solver:
            yield lambda loads: _by_row(lambda load: solver.solve(Task("resolvent", load, 0.0))[0], loads)

    def weighted(self, functions: Reals) -> Reals:
        return _by_row(lambda row: self._density.on_own(row, False), functions)

    def note(self, name: str, functions: Reals) -> None:
        self._series |= {f"{name}_{k + 1}": self._space.whole(row) for k, row in enumerate(functions)}


def _by_row(apply: Callable[[Reals], Reals], rows: Reals) -> Reals:
    return np.stack([apply(row) for row in rows])
