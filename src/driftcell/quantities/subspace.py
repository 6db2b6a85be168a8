"""A small space of functions on which the generator is projected, with r times these functions as tests.

It grows by rough solves for the residuals of what it gives so far. Those solves only choose the space, so their own
errors do not enter a result.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.discrete.pencil import Pencil, Product

ROUGH = 0.03  # the residual of such a solve
_ROUND_OFF = 1e-7  # of a function, in what is left of it
_DEPENDENT = 1e-12  # a singular value of the Gram matrix, whose diagonal is 1


class Subspace:
    """Collective. `matrices` are the projections of M and then of `operators`, with a row for each test."""

    def __init__(self, pencil: Pencil, operators: Sequence[Product]) -> None:
        self._pencil, self._operators, self.comm = pencil, [pencil.mass, *operators], pencil.comm
        self._blocks: list[tuple[Reals, Reals]] = []  # of functions, and of their tests
        self.matrices = np.zeros((len(self._operators), 0, 0))

    def __len__(self) -> int:
        return self.matrices.shape[1]

    def add(self, functions: Reals) -> None:
        pencil, old = self._pencil, len(self)
        tests = pencil.weighted(functions)
        images = [operator(functions) for operator in self._operators]
        self._blocks.append((functions, tests))
        self.matrices = np.pad(self.matrices, [(0, 0), *[(0, len(functions))] * 2])
        for matrix, operator, image in zip(self.matrices, self._operators, images, strict=True):
            matrix[:, old:] = self._tested(image)
            if pencil.model.is_reversible and operator in (pencil.mass, pencil.stiffness):
                matrix[old:, :old] = matrix[:old, old:].T
            else:
                matrix[old:] = self._paired(operator(tests, transposed=True)).T
        if pencil.is_by_axis:
            axes = np.arange(len(self)) % len(functions)
            self.matrices *= axes[:, None] == axes

    def add_rest(self, function: Reals) -> float:
        """Adds what the space lacks of one function, unless that is round-off. Gives the function's squared norm."""
        pencil, (left, right) = self._pencil, self.bases()
        rest = function - self.functions(right @ left @ self._tested(pencil.mass(function)))
        whole, new = (
            abs(pencil.pairings(pencil.weighted(each), pencil.mass(each)).item()) for each in (function, rest)
        )
        if new > _ROUND_OFF**2 * whole:
            self.add(rest)
        return float(whole)

    def _tested(self, loads: Reals) -> Reals:
        """(test, load)."""
        return np.concatenate([self._pencil.pairings(tests, loads) for _, tests in self._blocks])

    def _paired(self, loads: Reals) -> Reals:
        """(function, load)."""
        return np.concatenate([self._pencil.pairings(functions, loads) for functions, _ in self._blocks])

    def functions(self, coefficients: Reals) -> Reals:
        """A row for each column of `coefficients`."""
        parts = np.split(coefficients, len(self._blocks))
        total = parts[0].T @ self._blocks[0][0]
        for part, (functions, _) in zip(parts[1:], self._blocks[1:], strict=True):
            total += part.T @ functions
        return total

    def bases(self, spanning: Reals | None = None) -> tuple[Reals, Reals]:
        """Combinations of the tests, as rows, and of the functions, as columns, that turn M into the identity.

        With `spanning`, they are those of the smaller space that its columns span.
        """
        sizes = np.abs(self.matrices[0].diagonal())
        scale = np.diag(np.where(sizes > 0, sizes, np.inf) ** -0.5)
        if spanning is not None:
            scale = scale @ np.linalg.qr(np.sqrt(sizes)[:, None] * spanning[:, spanning.any(axis=0)])[0]
        left, values, right = np.linalg.svd(scale.T @ self.matrices[0] @ scale)
        kept = values > _DEPENDENT
        roots = values[kept] ** -0.5
        return self.comm.bcast(((left[:, kept] * roots).T @ scale.T, scale @ right[kept].T * roots))
