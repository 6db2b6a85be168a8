"""The regular scheme's matrix in the Fourier basis, applied by transforms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Complexes, Reals
from driftcell.discrete.spectral.convolution import convolution
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.discrete.spectral.rocking import Rocking, harmonics_of, rest_of_drift, uniform_parts
from driftcell.linalg.operator import Operator, describe, python_pc, shell
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import Regime, Traits
from driftcell.model.axes import Derivative
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import event


class Collocation(Operator):
    """The sum of the `terms` ∫factor·∂φ·∂u, on the waves other than the constant. It is its own `System`.

    With the means of the factors it is diagonal. It is scaled so that this part is the identity, and needs a
    preconditioner only for the barriers of a potential and for a rocking force. Values are the real and imaginary
    parts of the coefficients.
    """

    def __init__(self, modes: Modes, terms: Terms, regime: Regime, weight: Reals) -> None:
        """`weight` is exp(−V), a factor of all the terms."""
        super().__init__(modes.comm, 2 * math.prod(modes.shape), 2 * modes.total)
        self._modes = modes
        symbols: dict[Derivative, Any] = dict([(None, 1), *modes.derivatives.items()])

        def mean_symbol(factors: Terms) -> Any:
            return sum(np.conj(symbols[a]) * modes.mean(factor) * symbols[b] for (a, b), factor in factors.items())

        self._terms = {pair: factor - modes.mean(factor) for pair, factor in terms.items() if factor.ndim}
        symbol = mean_symbol(terms)
        solved = modes.kept * (symbol != 0)
        symbol = np.where(solved, symbol, 1)
        scale = (modes.multiplicity * np.abs(symbol)) ** -0.5
        self.scale, self._row_factors = scale.reshape(-1, 1), solved * modes.multiplicity * np.abs(symbol) / symbol
        # With these, each derivative and its scaling are one product.
        self._trials = {b: solved * scale * symbols[b] for _, b in self._terms}
        self._tests = {a: self._row_factors * scale * np.conj(symbols[a]) for a, _ in self._terms}
        self._solved = solved
        self._adjoints: tuple[dict[Derivative, Complexes], ...] = ()

        barrier = -math.log(reduced(self.comm, weight.min(initial=1), MPI.MIN))
        parts = uniform_parts(modes, self._terms)
        self._harmonics = harmonics_of(modes, parts, self._tests, self._trials)
        self.traits = Traits(
            **vars(regime),
            dimension=modes.dimension,
            unknowns=self.total,
            span=1,
            spectral=True,
            barrier=barrier,
            beside_rocking=rest_of_drift(modes, self._terms, parts) if self._harmonics else None,
        )
        if barrier:
            plain = mean_symbol({pair: factor / weight for pair, factor in terms.items()})
            longest = reduced(
                self.comm, np.where(solved * plain.real > 0, plain.real, np.inf).min(initial=np.inf), MPI.MIN
            )
            inverse = modes.kept / (plain + longest * (1 + barrier**2 / 32))  # the mean of |∇V|²/4 for one wave
            self._liouville = _Liouville(modes, weight, inverse, solved * scale * symbol, solved / scale)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y, self._terms, self._trials, self._tests)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        weight = self._modes.multiplicity  # the transforms are adjoint if each mode counts so often
        self._adjoints = self._adjoints or (
            {a: np.conj(factor) / weight for a, factor in self._tests.items()},
            {b: np.conj(factor) * weight for b, factor in self._trials.items()},
        )
        self._multiply(x, y, {(b, a): factor for (a, b), factor in self._terms.items()}, *self._adjoints)

    def assembled(self) -> PETSc.Mat:
        raise TypeError("the matrix of the Fourier basis is dense; options that need its entries are refused earlier")

    def load(self, moments: Complexes) -> Reals:
        """The right-hand side whose integrals against the waves are `moments`."""
        return as_pairs(self._row_factors * moments)

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        if settings["pc_type"] == "python":
            self._preconditioner = self._liouville if self.traits.is_weighted else Rocking(self._modes, self._harmonics)
            ksp.setPC(python_pc(self.mat, self._preconditioner))
        elif settings["ksp_type"] == "lsqr" and (sparse := self._convolution()):
            # For its thousands of products. The true residual still comes from the transforms.
            ksp.setOperators(
                shell(self, lambda x, y: sparse.multAdd(x, x, y), lambda x, y: sparse.multTransposeAdd(x, x, y))
            )
        else:
            ksp.setOperators(self.mat)

    def careful_product(self) -> PETSc.Mat:
        return self.mat

    def project_on_range(self, residual: PETSc.Vec) -> None:
        """Without the constant, the matrix is regular."""

    def close(self) -> None:
        self.destroy()

    def _convolution(self) -> PETSc.Mat | None:
        return convolution(self._modes, self._terms, self._tests, self._solved.ravel() * self.scale.ravel())

    def _multiply(
        self,
        x: PETSc.Vec,
        y: PETSc.Vec,
        terms: Terms,
        trials: Mapping[Derivative, Complexes],
        tests: Mapping[Derivative, Complexes],
    ) -> None:
        modes = self._modes
        with event("FourierMult"), y as image:
            given, product = (array.view(complex).reshape(modes.shape) for array in (x.array_r, image))
            product[...] = given
            at_points = {b: modes.backward(factor * given) for b, factor in trials.items()}
            for a, factor in tests.items():
                first, *others = (values * at_points[b] for (test, b), values in terms.items() if test == a)
                for other in others:
                    first += other
                moments = modes.forward(first)
                moments *= factor
                product += moments


class _Liouville:
    """With u = exp(V/2)ψ, the barriers leave the matrix of ψ, but for a term in |∇V|². So this inverts it for ψ.

    `to_moments` and `to_unknowns` undo the scaling of the rows and of the columns.
    """

    def __init__(
        self, modes: Modes, weight: Reals, inverse: Complexes, to_moments: Complexes, to_unknowns: Reals
    ) -> None:
        self._modes, self._root, self._factors = modes, weight**-0.5, (to_moments, inverse, to_unknowns)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        modes, (first, *others) = self._modes, self._factors
        series = first * x.array_r.view(complex).reshape(modes.shape)
        for factor in others:
            series = factor * modes.forward(self._root * modes.backward(series))
        y.setArray(as_pairs(series).ravel())

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        describe(viewer, "the mean coefficients, after the Liouville transformation")


def as_pairs(coefficients: Complexes) -> Reals:
    return np.ascontiguousarray(coefficients).reshape(-1, 1).view(float)
