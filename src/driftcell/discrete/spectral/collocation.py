"""The regular scheme's matrix in the Fourier basis, applied by transforms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from driftcell.base.arrays import Complexes, Reals
from driftcell.discrete.spectral.balance import balanced, flow_balance
from driftcell.discrete.spectral.convolution import (
    Band,
    Waves,
    bands_of,
    factorising_iterations,
    few_waves,
    sparse_matrix,
)
from driftcell.discrete.spectral.deflation import Deflation
from driftcell.discrete.spectral.factors import Factors
from driftcell.discrete.spectral.modes import Modes, Terms
from driftcell.discrete.spectral.rocking import Rocking, harmonics_of, rest_of_drift, uniform_parts
from driftcell.linalg.ladder import DIRECT_SOLVER
from driftcell.linalg.operator import Operator, describe, python_pc
from driftcell.linalg.options import Settings
from driftcell.linalg.recipes import Recipe, Regime
from driftcell.linalg.system import System
from driftcell.model.axes import Derivative
from driftcell.parallel.collective import reduced
from driftcell.parallel.petsc import event

SPECTRAL_RTOL = 1e-12  # the Fourier basis has as many digits to give

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_LOW_BARRIER = 4.0  # kT; a lower one is not worth a preconditioner
_HOPELESS_CONTRAST = 1e6  # beyond it, more iterations do not help
_LSQR_PECLET = 50  # over the contrast, which LSQR feels as GMRES feels its square
_LSQR_ITERATIONS = 0.1  # over the Péclet number, for the solves that share a matrix


class Collocation(Operator, System):
    """The sum of the `terms` ∫factor·∂φ·∂u, on the waves other than the constant.

    With the means of the factors it is diagonal. It is scaled so that this part is the identity, and needs a
    preconditioner only for the barriers of a potential and for a rocking force. Values are the real and imaginary
    parts of the coefficients.
    """

    rtol = SPECTRAL_RTOL

    def __init__(self, modes: Modes, terms: Terms, regime: Regime, weight: Reals) -> None:
        """`weight` is exp(−V), a factor of all the terms."""
        super().__init__(modes.comm, 2 * math.prod(modes.shape), 2 * modes.total)
        self._modes, self._regime, self.symmetric = modes, regime, regime.symmetric
        symbols: dict[Derivative, Any] = dict([(None, 1), *modes.derivatives.items()])

        def symbol_of(constants: Mapping[tuple[Derivative, Derivative], float]) -> Any:
            return sum(np.conj(symbols[a]) * constant * symbols[b] for (a, b), constant in constants.items())

        means = {pair: modes.mean(factor) for pair, factor in terms.items()}
        self._terms = {pair: factor - means[pair] for pair, factor in terms.items() if factor.ndim}
        symbol = symbol_of(means)
        solved = modes.kept * (symbol != 0)
        symbol = np.where(solved, symbol, 1)
        scale = (modes.multiplicity * np.abs(symbol)) ** -0.5
        self.scale, self._row_factors = scale.reshape(-1, 1), solved * modes.multiplicity * np.abs(symbol) / symbol
        # With these, each derivative and its scaling are one product.
        self._trials = {b: solved * scale * symbols[b] for _, b in self._terms}
        self._tests = {a: self._row_factors * scale * np.conj(symbols[a]) for a, _ in self._terms}
        self._solved, self._sizes = solved, np.abs(symbol)
        self._adjoints: tuple[dict[Derivative, Complexes], ...] = ()

        parts = uniform_parts(modes, self._terms)
        self._is_unsteady = bool(parts)
        self._harmonics = harmonics_of(modes, parts, self._tests, self._trials)
        # The share of the drift that the preconditioner leaves to the iteration.
        self._drift_left = 1.0
        self._barrier = -math.log(reduced(self.comm, weight.min(initial=1), MPI.MIN))
        self._liouville: _Liouville | None = None
        if self._barrier > _LOW_BARRIER:
            plain = symbol_of({pair: modes.mean(factor / weight) for pair, factor in terms.items()})
            positive = np.where(solved * plain.real > 0, plain.real, np.inf)
            longest = reduced(self.comm, positive.min(initial=np.inf), MPI.MIN)
            inverse = modes.kept / (plain + longest * (1 + self._barrier**2 / 32))  # the mean of |∇V|²/4 for one wave
            self._liouville = _Liouville(modes, weight, inverse, solved * scale * symbol, solved / scale)
        elif self._harmonics:
            self._drift_left = rest_of_drift(modes, self._terms, parts)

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

    def noise(self) -> Reals:
        """Collective. A right-hand side whose scaled entries are as if random, of size 1, and the same on any ranks."""
        modes = self._modes
        numbers = modes.vertex_ids().astype(np.uint64).reshape(modes.shape)
        turns = numbers**2 * _GOLDEN / 2.0**64  # the product wraps around
        moments = modes.forward(modes.backward(np.exp(2j * math.pi * turns)))  # those of a real function
        return self._solved.reshape(-1, 1) * as_pairs(moments) / self.scale

    @property
    def largest_scale(self) -> float:
        """Collective. The most that a scaled unknown of size 1 adds to the root mean square of u."""
        scales = self._solved * self._modes.multiplicity**0.5 * self.scale.reshape(self._modes.shape)
        return float(reduced(self.comm, scales.max(initial=0), MPI.MAX))

    def recipes(self) -> list[Recipe]:
        """A strong flow adds a large skew part to the identity. LSQR is then as good as GMRES that never restarts."""
        regime = self._regime
        pc = "python" if self._liouville or self._harmonics else "none"
        contrast_left = regime.contrast / math.exp(min(self._barrier, 100)) if self._liouville else regime.contrast
        patience = round(1000 + 30 * math.sqrt(min(contrast_left, _HOPELESS_CONTRAST)))
        if regime.symmetric:
            return [Recipe("conjugate gradients", pc, patience, "cg", gives_up=True)]
        gmres = Recipe("GMRES", pc, patience, "gmres", gives_up=True)
        pc = "python" if self._is_strong_flow and self._deflates else "none"
        lsqr = Recipe("LSQR", pc, round(min(2000 + 2 * regime.cell_peclet, 10**6)), "lsqr", gives_up=True)
        if not self._is_strong_flow:
            return [gmres, lsqr]
        if self._factorises:
            return [replace(DIRECT_SOLVER, preconditioner="python", gives_up=True), lsqr]
        return [lsqr, gmres]

    def precondition(self, ksp: PETSc.KSP, settings: Settings, copies: int) -> None:
        is_lsqr = settings["ksp_type"] == "lsqr"
        # For LSQR's thousands of products. The true residual still comes from the transforms.
        sparse = sparse_matrix(self._bands(), self.scale.size, self.comm) if is_lsqr and self._waves else None
        products, self.balance = sparse or self.mat, 1.0
        if is_lsqr and self._is_unsteady:
            self.balance = flow_balance(self._modes, self._terms, self._sizes)
            products = balanced(self, sparse, self.balance)
        self._preconditioner = self._own_preconditioner(products, is_lsqr) if settings["pc_type"] == "python" else None
        if self._preconditioner:
            ksp.setPC(python_pc(products, self._preconditioner))
        else:
            ksp.getPC().setType("none")
            ksp.setOperators(products)

    def _own_preconditioner(
        self, products: PETSc.Mat, is_lsqr: bool
    ) -> _Liouville | Rocking | Deflation | Factors | None:
        if is_lsqr:
            return Deflation(products, self._column_scale, self.comm) if self._deflates else None
        if self._factorises:
            return Factors(self._modes, self._waves, self._bands())
        if self._liouville or not self._harmonics:
            return self._liouville
        return Rocking(self._modes, self._harmonics)

    @property
    def _is_strong_flow(self) -> bool:
        return self._regime.cell_peclet * self._drift_left > _LSQR_PECLET * self._regime.contrast

    @property
    def _deflates(self) -> bool:
        """Collective. With a period, the flow is as strong for short waves as for long ones once it is balanced."""
        return bool(self._waves) and not self._is_unsteady

    @property
    def _factorises(self) -> bool:
        """Collective. Whether that is quicker than iterating."""
        if self.symmetric or not (self._is_strong_flow and self._waves):
            return False
        points, reach = [self._modes.resolution[axis] for axis in self._modes.axes], np.abs([*self._waves]).max()
        return factorising_iterations(points, int(reach)) < _LSQR_ITERATIONS * self._regime.cell_peclet

    @property
    def _column_scale(self) -> Reals:
        return self._solved.ravel() * self.scale.ravel()

    def _bands(self) -> list[Band]:
        return bands_of(self._modes, self._waves, self._tests, self._column_scale)

    def close(self) -> None:
        self.destroy()

    @cached_property
    def _waves(self) -> Waves:
        """Collective."""
        return few_waves(self._modes, self._terms)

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
