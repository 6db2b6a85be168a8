"""The matrix of a weak form in the product of bases, as a sum of Kronecker products.

Most factors are short sums of products of functions of one axis each. Any other is applied at the nodes.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from driftcell.base.arrays import Reals
from driftcell.base.errors import CaseError
from driftcell.discrete.spectral.tensor.space import Tensors, transformed
from driftcell.formulas.expression import ZERO, Evaluator, Expression, total
from driftcell.formulas.linear import linear_parts
from driftcell.model.axes import Derivative, Jump, Pair
from driftcell.model.bases import Basis, Cosines, integrals
from driftcell.model.terms import Terms
from driftcell.parallel.collective import together

_ROUND_OFF = 3e-14  # of the singular values of a factor, and of the entries of a matrix
_MOST_PRODUCTS = 16  # for one factor
_ROUGHER = (_ROUND_OFF, 1e-8, 1e-4, 1e-2, 0.1, 0.3, 1.0)  # for a preconditioner, until the products are so few

Kronecker = dict[int, Reals]  # by axis, a matrix. Along the others it is the identity
Product = dict[int, Reals]  # by axis, values at its nodes


class _AtNodes(NamedTuple):
    """A term whose factor does not come apart."""

    pair: Pair
    factor: Reals  # with a dimension for each axis of the domain


class Forms:
    """Makes the forms of one space, which share their matrices."""

    def __init__(self, space: Tensors, tests: Sequence[Basis] | None = None) -> None:
        """`tests` are the bases of the test functions, if not those of the space. They have the same nodes."""
        self.space, self._tests = space, tests or space.bases
        self._separated: dict[Expression, list[tuple[float, Product]] | Reals] = {}
        self._matrices: dict[Any, Reals] = {}

    def of(self, terms: Terms) -> Form:
        """Collective. Raises InputError for a factor that is not finite."""
        with together(self.space.comm):
            return self._of(terms)

    def multiplying(self, factor: Reals) -> Form:
        """The form ∫ factor·φρ, from values at the nodes."""
        return Form(self, [], [_AtNodes((None, None), factor)])

    def _of(self, terms: Terms) -> Form:
        products, at_nodes = [], []
        for pair, factor in self._along_axes(terms).items():
            for number, part in _parts(factor):
                if part not in self._separated:
                    values = self._at_nodes(part)
                    self._separated[part] = _separated(values, _ROUND_OFF) or values
                if isinstance(found := self._separated[part], list):
                    products += [(number * times, self.kronecker(pair, product)) for times, product in found]
                else:
                    at_nodes.append(_AtNodes(pair, number * found))
        return Form(self, products, at_nodes)

    def kronecker(self, pair: Pair, product: Product) -> Kronecker:
        others = (k for k, basis in enumerate(self.space.bases) if self._tests[k] != basis)
        axes = sorted({*product, *map(_axis, pair), *others} - {-1})
        return {k: self._matrix(k, pair, product.get(k)) for k in axes}

    def tables(self, axis: int, pair: Pair) -> tuple[Reals, Reals]:
        """What the term takes of the test functions and of the densities along that axis, at its nodes."""
        (a, b), tests, trials = pair, self._tests[axis], self.space.bases[axis]
        of_tests = tests.table
        if _axis(a) == axis:
            of_tests = np.roll(of_tests, -a.step, 0) - of_tests if isinstance(a, Jump) else tests.slope_table(False)
        return of_tests, trials.slope_table(True) if b == axis else trials.table

    def _matrix(self, axis: int, pair: Pair, values: Reals | None) -> Reals:
        own = [each if _axis(each) == axis else None for each in pair]
        key = (axis, *own, None if values is None else values.tobytes())
        if key not in self._matrices:
            basis = self.space.bases[axis]
            if isinstance(own[0], Jump) or self._tests[axis] != basis:
                tests, trials = self.tables(axis, pair)
                self._matrices[key] = integrals(tests, values, trials)
            else:
                self._matrices[key] = basis.integrals(values, (own[0] is not None, own[1] is not None))
        return self._matrices[key]

    def _along_axes(self, terms: Terms) -> Terms:
        """With derivatives by the cell's own coordinates, and none along an axis that has only the constant."""
        domain, found = self.space.unit_cell, defaultdict[Pair, Expression](lambda: ZERO)

        def expanded(derivative: Derivative) -> list[tuple[Derivative, float]]:
            if not isinstance(derivative, int):
                return [(derivative, 1.0)]
            return [(k, each) for k, each in enumerate(domain.duals[derivative]) if each and self.space.shape[k] > 1]

        for pair, factor in terms.items():
            for (a, first), (b, second) in itertools.product(*map(expanded, pair)):
                found[a, b] += factor * (first * second)
        return found

    def _at_nodes(self, factor: Expression) -> Reals:
        domain, nodes = self.space.unit_cell, np.ix_(*(basis.nodes for basis in self.space.bases))
        (values,) = Evaluator([factor])(nodes)
        values = values.reshape(values.shape or [1] * len(nodes))
        if not np.isfinite(values).all():
            place = np.argwhere(~np.isfinite(values))[0]
            point = domain.point_text([each.flat[k] for each, k in zip(nodes, place, strict=True)])
            raise CaseError("variables", f"a coefficient is not finite at {point}. Each formula must hold everywhere.")
        return values


class Form:
    """It takes a density to its integrals with the test functions. Its transpose takes a function."""

    def __init__(self, forms: Forms, products: list[tuple[float, Kronecker]], at_nodes: list[_AtNodes]) -> None:
        self._forms, self._at_nodes, self.space = forms, at_nodes, forms.space
        self._products: list[Kronecker] = []
        sums: dict[int, Reals] = {}  # of those along one axis
        for number, matrices in products:
            if len(product := _scaled(number, matrices, self.space)) > 1:
                self._products.append(product)
            else:
                sums |= {axis: sums.get(axis, 0) + matrix for axis, matrix in product.items()}
        self._products += [{axis: matrix} for axis, matrix in sums.items()]

    @property
    def size(self) -> float:
        """Roughly its largest entry."""
        return max(math.prod(np.abs(each).max() for each in product.values()) for product in self._approximated(()))

    def energies(self, function: Reals) -> Reals:
        """The square of each coefficient times its diagonal entry. Each state has its own, however stiff."""
        bases, diagonal = self.space.bases, np.zeros(self.space.shape)
        states = {k: basis.table for k, basis in enumerate(bases) if isinstance(basis, Cosines)}
        for product in self._approximated(()):
            product = product | {k: table @ product[k] @ table.T for k, table in states.items() if k in product}
            factors = (product[k].diagonal() if k in product else np.ones(basis.size) for k, basis in enumerate(bases))
            diagonal += reduce(np.multiply.outer, factors)
        return np.abs(diagonal) * transformed(states, function) ** 2

    def __call__(self, array: Reals, transposed: bool = False, is_own: bool = False) -> Reals:
        """Not collective. With `is_own`, it gives only this rank's slab, for that share of the work."""
        images = []
        for product in self._products:
            matrices = {k: matrix.T if transposed else matrix for k, matrix in product.items()}
            images.append(self._last_step(matrices, array, is_own))
            images = [reduce(np.add, images)]
        for pair, factor in self._at_nodes:
            axes = [k for k, count in enumerate(factor.shape) if count > 1]
            rest = {k: each for k, each in self._forms.kronecker(pair, {}).items() if k not in axes}
            tables = {k: self._forms.tables(k, pair)[:: -1 if transposed else 1] for k in axes}
            values = factor * transformed({k: trials for k, (_, trials) in tables.items()}, array)
            matrices = {k: tests.T for k, (tests, _) in tables.items()}
            matrices |= {k: matrix.T if transposed else matrix for k, matrix in rest.items()}
            images = [reduce(np.add, [*images, self._last_step(matrices, values, is_own)])]
        return images[0] if images else np.zeros_like(array[self.space.slab] if is_own else array)

    def on_own(self, own: Reals, transposed: bool) -> Reals:
        """Collective. From and to this rank's entries."""
        space = self.space
        return self(space.whole(own), transposed, is_own=True)[space.kept[space.slab]]

    def assembled(self, averaged: Collection[int], is_own: bool) -> Any:
        """SciPy's sparse matrix with the means of the factors along the `averaged` axes, which have waves.

        Its rows and columns are `own` or `all` of the space. A factor that does not come apart is approximated.
        """
        from scipy import sparse

        space = self.space
        slabs = [*space.slab, *[slice(None)] * len(space.shape)] if is_own else [slice(None)] * len(space.shape)
        kept = space.kept[tuple(slabs[: len(space.shape)])]
        numbers = np.full(kept.shape, -1, np.int32)
        numbers[kept] = np.arange(kept.sum())
        if not is_own:
            numbers.flat[space.all] = np.arange(space.total)
        matrix = sparse.csc_matrix((kept.sum(),) * 2)
        for product in self._approximated(averaged):
            rows, columns, entries = np.zeros(1, np.int32), np.zeros(1, np.int32), np.ones(1)
            for k, count in enumerate(kept.shape):
                factor = product[k][slabs[k], slabs[k]] if k in product else np.eye(count)
                i, j = np.nonzero(factor)
                rows, columns = (np.add.outer(old * count, new).ravel() for old, new in ((rows, i), (columns, j)))
                entries = np.outer(entries, factor[i, j]).ravel()
            rows, columns = numbers.ravel()[rows], numbers.ravel()[columns]
            inside = (rows >= 0) & (columns >= 0)
            matrix += sparse.csc_matrix((entries[inside], (rows[inside], columns[inside])), matrix.shape)
        return matrix

    def _approximated(self, averaged: Collection[int]) -> Iterator[Kronecker]:
        products = [*self._products]
        for pair, factor in self._at_nodes:
            mean = factor.mean(axis=tuple(averaged), keepdims=True)
            found = next(filter(None, (_separated(mean, error) for error in _ROUGHER)))
            products += [_scaled(times, self._forms.kronecker(pair, product), self.space) for times, product in found]
        for product in products:
            means = {k: _between_like_waves(matrix) for k, matrix in product.items() if k in averaged}
            if all(matrix.any() for matrix in means.values()):
                yield product | means

    def _last_step(self, matrices: Kronecker, array: Reals, is_own: bool) -> Reals:
        space = self.space
        if not is_own:
            return transformed(matrices, array)
        if space.divided not in matrices:
            return transformed(matrices, array[space.slab])
        others = {k: matrix for k, matrix in matrices.items() if k != space.divided}
        return transformed({space.divided: matrices[space.divided][space.slab[-1]], **others}, array)


def _axis(derivative: Derivative) -> int:
    """−1 for the value itself."""
    if isinstance(derivative, Jump):
        return derivative.axis
    return -1 if derivative is None else derivative


def _scaled(number: float, matrices: Kronecker, space: Tensors) -> Kronecker:
    axis, first = next(iter(matrices.items())) if matrices else (0, np.eye(space.shape[0]))
    return {**matrices, axis: number * first}


def _parts(factor: Expression) -> Iterator[tuple[float, Expression]]:
    """Its terms, summed over those on the same axes, after a number that equal parts of other factors may differ by."""
    groups = defaultdict[frozenset[int], list[tuple[Expression, float]]](list)
    for part, number in linear_parts(factor).items():
        if part is not ZERO:
            groups[part.axes].append((part, number))
    for terms in groups.values():
        yield terms[0][1], total(part * (number / terms[0][1]) for part, number in terms)


def _separated(values: Reals, error: float) -> list[tuple[float, Product]] | None:
    """Multiples of products that add up to `values`, but for this relative error. None if that takes too many."""
    if values.size == 1:
        return [(values.item(), {})]
    axis = next(k for k, count in enumerate(values.shape) if count > 1)
    if values.size == values.shape[axis]:
        return [(1.0, {axis: values.ravel()})]
    firsts, sizes, rests = np.linalg.svd(values.reshape(values.shape[axis], -1), full_matrices=False)
    rank, products = max(1, np.count_nonzero(sizes > error * sizes[0])), list[tuple[float, Product]]()
    for first, size, rest in zip(firsts.T[:rank], sizes, rests, strict=False):
        shape = (*[1] * (axis + 1), *values.shape[axis + 1 :])
        found = rank <= _MOST_PRODUCTS and _separated(rest.reshape(shape), error * sizes[0] / (size or 1))
        if not found or len(products) + len(found) > _MOST_PRODUCTS:
            return None
        products += [(size * times, {axis: first, **product}) for times, product in found]
    return products


def _between_like_waves(matrix: Reals) -> Reals:
    """The part of a matrix of waves that commutes with all shifts. It is that of the mean of its factor."""
    part, (cosines, sines) = np.zeros_like(matrix), np.arange(1, len(matrix)).reshape(-1, 2).T
    part[0, 0] = matrix[0, 0]
    part[cosines, cosines] = part[sines, sines] = (matrix[cosines, cosines] + matrix[sines, sines]) / 2
    part[cosines, sines] = (matrix[cosines, sines] - matrix[sines, cosines]) / 2
    part[sines, cosines] = -part[cosines, sines]
    return np.where(np.abs(part) > _ROUND_OFF * np.abs(matrix).max(), part, 0.0)
