"""The generator as two matrices, L = −M⁻¹K, with all that the further quantities ask of a discretisation.

K is the matrix of the weak form, and M that of ∫wρu. Both take a function u to a load, and their transposes take a
density ρ to one. Arrays have a row for each function, density or load, and a column for each of this rank's unknowns.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Protocol

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.case.petsc_options import VIEWER
from driftcell.formulas.expression import ZERO, Expression
from driftcell.linalg.context import SolverContext
from driftcell.linalg.observer import Aside
from driftcell.linalg.options import Settings, SolverOptions
from driftcell.mesh.connectivity import Clusters
from driftcell.model.model import Model
from driftcell.model.terms import Form, added, form_of, scaled, tilted, times, transposed
from driftcell.parallel.collective import reduced

Solve = Callable[[Reals], Reals]  # from loads to solutions


class Product(Protocol):
    def __call__(self, rows: Reals, transposed: bool = False) -> Reals: ...


class Pencil(ABC):
    """Everything here is collective. Each of the `clusters` has a constant of its own in the kernel of K."""

    is_changed = False  # see `with_terms`
    is_by_axis = False  # if so row j is an experiment of its own, in which u vanishes on the faces across axis j

    def __init__(
        self, model: Model, weights: Sequence[Expression], measure: Reals, clusters: Clusters, context: SolverContext
    ) -> None:
        """`weights` are w by material, and `measure` is the invariant ρ."""
        self.model, self.weights, self.clusters, self.comm, self._context = (
            model,
            weights,
            clusters,
            clusters.comm,
            context,
        )
        self.measure, self.one = measure.reshape(1, -1), np.ones((1, measure.size))
        self.stiffness_form = times(form_of(model), weights)
        self.mass_form: Form = [{(None, None): weight} for weight in weights]
        self.directions = np.eye(model.unit_cell.dimension)

    @abstractmethod
    def operator(self, form: Form) -> Product:
        """The matrix of any form."""

    @abstractmethod
    def solver(self, shift: float, rtol: float, adjoint: bool = False) -> AbstractContextManager[Solve]:
        """For K + shift·M or its transpose, with one set-up. Without a shift, the loads must be `balanced`."""

    @cached_property
    def stiffness(self) -> Product:
        return self.operator(self.stiffness_form)

    @cached_property
    def mass(self) -> Product:
        return self.operator(self.mass_form)

    @property
    def least_shift(self) -> float:
        """That `solver` takes."""
        return 0.0

    @property
    def size(self) -> int:
        """The dimension of the space of functions."""
        return int(self.comm.allreduce(self.one.size))

    def with_terms(self, form: Form) -> Pencil:
        """For its `solver` alone: the pencil with that form added to K, which is then no longer symmetric."""
        other = copy.copy(self)
        other.stiffness_form, other.is_changed = added(self.stiffness_form, form), True
        return other

    def drift_loads(self, form: Form | None = None) -> tuple[Reals, Reals]:
        """With a row for each axis: the loads of L₁1, and those that give ⟨L₁u⟩ when they are paired with u.

        L is the generator, unless another `form` takes the place of its own.
        """
        loads, pairings = [], []
        for direction in self.directions:
            first = self.operator(tilted(form or self.stiffness_form, direction))
            loads.append(-first(self.one))
            pairings.append(-first(self.measure, transposed=True))
        return np.concatenate(loads), np.concatenate(pairings)

    def load(self, factors: Sequence[Expression]) -> Reals:
        """That of a function, which is given by material and times the weight."""
        return self.operator([{(None, None): factor} for factor in factors])(self.one)[0]

    def diffusion_loads(self, form: Form) -> Reals:
        """Those of the entries of the A of a form, as [i][j]."""
        n = len(self.directions)
        by_pair = [tuple(terms.get((i, j), ZERO) for terms in form) for i, j in np.ndindex(n, n)]
        loads = {each: self.load(each) if set(each) != {ZERO} else 0 * self.one[0] for each in dict.fromkeys(by_pair)}
        return np.reshape([loads[factors] for factors in by_pair], (n, n, self.one.size))

    def mean_diffusion(self, form: Form | None = None) -> Reals:
        """⟨A⟩, of the generator or of another form."""
        return reduced(self.comm, self.diffusion_loads(form or self.stiffness_form) @ self.measure[0])

    def weighted(self, functions: Reals) -> Reals:
        """Densities in proportion to r times the functions, or nearly. With these as tests, L only dissipates."""
        return functions if self.model.is_reversible else np.abs(self.measure) * functions

    def note(self, name: str, functions: Reals) -> None:
        """Says that a quantity rests on these, for an estimate of the error that looks at solutions."""
        return

    def pairings(self, rows: Reals, loads: Reals) -> Reals:
        """The integral of each row with each load."""
        return reduced(self.comm, rows @ loads.T)

    def balanced(self, loads: Reals, adjoint: bool = False) -> Reals:
        """The loads, less the multiple of M1 in each cluster that no Ku has. Likewise for the transposes."""
        kernel, along = (self.one, self._of_measure) if adjoint else (self.measure, self._of_one)
        return self._without(loads, along[0], kernel[0])

    def centred(self, rows: Reals, adjoint: bool = False) -> Reals:
        """Functions with the mean 0 in each cluster, or else densities with no mass there."""
        kernel, along = (self.measure, self._of_one) if adjoint else (self.one, self._of_measure)
        return self._without(rows, kernel[0], along[0])

    def _without(self, rows: Reals, removed: Reals, measured: Reals) -> Reals:
        if self.is_by_axis:
            return rows * self._free
        return np.stack([row - self.clusters.ratios(measured * row, measured * removed) * removed for row in rows])

    @property
    def _free(self) -> Reals:
        """If it `is_by_axis`: 0 where each row is held, and otherwise 1."""
        return self.one

    @cached_property
    def _of_one(self) -> Reals:
        return self.mass(self.one)

    @cached_property
    def _of_measure(self) -> Reals:
        return self.mass(self.measure, transposed=True)

    def _shifted(self, shift: float, adjoint: bool) -> Form:
        form = added(self.stiffness_form, scaled(self.mass_form, shift))
        return transposed(form) if adjoint else form

    def _quiet(self, rtol: float) -> SolverContext:
        """For solves that are too many to be recorded or stored. They take the options of the correctors."""
        context = self._context
        return SolverContext(_WithTolerance(context.options, rtol), Aside(context.observer), advice=context.advice)


class _WithTolerance(SolverOptions):
    def __init__(self, original: SolverOptions, rtol: float) -> None:
        vars(self).update(vars(original))
        self._rtol = float(rtol)

    def of(self, role: str) -> Settings:
        kept = {
            name: value for name, value in super().of(role).items() if not (VIEWER.match(name) or name == "ksp_atol")
        }
        return kept | {"ksp_rtol": repr(self._rtol)}
