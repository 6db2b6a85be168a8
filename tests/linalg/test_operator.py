"""An assembled operator against dense algebra, and a matrix-free one against both."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from driftcell.parallel.runtime import start
from linalg.networks import (
    KINDS,
    SHAPES,
    assembled,
    consistent_load,
    context_with,
    least_squares,
    neighbours,
    network,
    petsc_matrix,
    solve,
    without_kernel,
)
from support import relative_error


def matrix_free(matrix, shape):
    """It keeps a weight for each neighbour, and implements only the abstract methods."""
    comm = start()
    from driftcell.linalg.operator import Adjustable

    rows, columns = np.arange(len(matrix)), neighbours(shape)

    class Stencil(Adjustable):
        def __init__(self, centre, weights):
            super().__init__(comm, len(rows), len(rows))
            self.centre, self.weights, self.entries = centre, weights, None

        def apply(self, x, y):
            y.setArray(self.centre * x.array_r + (self.weights * x.array_r[columns]).sum(axis=0))

        def apply_transpose(self, x, y):
            y.setArray(self.centre * x.array_r + np.bincount(columns.ravel(), (self.weights * x.array_r).ravel()))

        def diagonal(self):
            return self.centre.copy()

        def set_diagonal(self, values):
            self.centre, self.entries = values.copy(), None

        def rescale(self, factors):
            self.weights = factors * self.weights * factors[columns]
            self.set_diagonal(self.centre * factors**2)

        def assembled(self):
            if self.entries is None:
                dense = np.diag(self.centre)
                dense[rows, columns] = self.weights
                self.entries = petsc_matrix(dense)
            return self.entries

    return Stencil(np.diag(matrix), matrix[rows, columns])


@pytest.fixture(params=["assembled", "matrix-free"])
def pairs(request):
    """Operators with random entries of either sign, each with its dense matrix."""
    random, found = np.random.default_rng(0), []
    for shape in SHAPES:
        matrix = (network(shape, "none", False, random) != 0) * random.normal(size=(np.prod(shape),) * 2)
        found.append((assembled(matrix) if request.param == "assembled" else matrix_free(matrix, shape), matrix))
    return found


def assert_acts_as(operator, matrix):
    x, y = operator.mat.createVecs()
    x.setArray(np.random.default_rng(1).normal(size=len(matrix)))
    products = [
        (operator.apply, matrix),
        (operator.mat.mult, matrix),
        (operator.assembled().mult, matrix),
        (operator.apply_transpose, matrix.T),
    ]
    for product, dense in products:
        y.set(np.nan)
        product(x, y)
        assert relative_error(y.array_r, dense @ x.array_r) < 1e-13
    assert_allclose(operator.diagonal(), np.diag(matrix), rtol=1e-13, atol=1e-13)
    assert (operator.rows, operator.total, operator.components) == (len(matrix), len(matrix), 1)


def test_products_and_diagonal(pairs):
    for operator, matrix in pairs:
        operator.diagonal()[:] = 0  # it is a copy
        assert_acts_as(operator, matrix)


def test_changes_in_any_order(pairs):
    random = np.random.default_rng(2)
    for operator, matrix in pairs:
        for rescales in random.permutation([True, True, False, False]):
            values = random.uniform(0.5, 2, len(matrix))
            if rescales:
                operator.rescale(values)
                matrix *= np.outer(values, values)
            else:
                operator.set_diagonal(values)
                np.fill_diagonal(matrix, values)
            assert_acts_as(operator, matrix)


def test_coarsening_is_the_galerkin_product(pairs):
    random = np.random.default_rng(3)
    for operator, matrix in pairs:
        size = len(matrix), len(matrix) // 3
        interpolation = random.normal(size=size) * (random.random(size) < 0.2) + np.eye(*size)
        assert_acts_as(operator.coarsened(petsc_matrix(interpolation)), interpolation.T @ matrix @ interpolation)
        assert_acts_as(operator, matrix)


def test_scaling_to_a_unit_diagonal_keeps_signs_and_zeros(pairs):
    from driftcell.linalg.operator import unit_diagonal

    for operator, matrix in pairs:
        matrix[3, 3] = 0
        operator.set_diagonal(np.diag(matrix))
        factors = unit_diagonal(operator)
        assert_allclose(operator.diagonal(), np.sign(np.diag(matrix)))
        assert_acts_as(operator, matrix * np.outer(factors, factors))


def test_column_sums_are_taken_off_the_diagonal(pairs):
    from driftcell.linalg.operator import zero_column_sums

    for operator, matrix in pairs:
        zero_column_sums(operator)
        assert_acts_as(operator, matrix - np.diag(matrix.sum(axis=0)))


def test_a_shift_is_undone_exactly_even_after_an_error(pairs):
    from driftcell.linalg.operator import shifted

    for operator, matrix in pairs:
        with pytest.raises(ZeroDivisionError), shifted(operator, np.ones(len(matrix))):
            assert (operator.diagonal() > np.diag(matrix)).all()
            raise ZeroDivisionError
        assert np.array_equal(operator.diagonal(), np.diag(matrix))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("preconditioner", ["mg", "gamg", "lu"])
def test_a_matrix_free_operator_is_solved_like_an_assembled_one(preconditioner, kind):
    random = np.random.default_rng(4)
    for shape in [*SHAPES, (21, 18)]:  # GAMG makes a coarse level only for the last
        matrix = network(shape, *kind, random)
        load, normalise = consistent_load(matrix, random), without_kernel(matrix)
        solutions, iterations = [], []
        for operator in (assembled(matrix), matrix_free(matrix, shape)):
            context = context_with(f"-pc_type {preconditioner}")
            solutions += solve(operator, shape, kind, [load], context, normalise)
            iterations.append(context.records[0].iterations)
        assert relative_error(*solutions) < 1e-5 and abs(iterations[0] - iterations[1]) <= 1
        assert relative_error(matrix @ solutions[1], load) < 1e-7


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_iterative_refinement_takes_a_matrix_free_operator(kind):
    random, shape = np.random.default_rng(5), (12, 9)
    matrix = network(shape, *kind, random)
    load, operator, normalise = consistent_load(matrix, random), matrix_free(matrix, shape), without_kernel(matrix)
    (values,) = solve(operator, shape, kind, [load], context_with(), normalise, ill_conditioned=lambda _: True)
    assert relative_error(values, least_squares(matrix, load)) < 1e-11
