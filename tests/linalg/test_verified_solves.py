"""`Solver` on a `ScalarSystem`, against dense least squares."""

import numpy as np
import pytest

import driftcell
from driftcell.base.diagnostics import Code
from linalg.networks import (
    KINDS,
    SHAPES,
    assembled,
    consistent_load,
    context_with,
    least_squares,
    neighbours,
    network,
    solve,
    without_kernel,
)
from support import relative_error

PLANE = (12, 9)


def solved(matrix, shape, kind, loads, context):
    return solve(assembled(matrix), shape, kind, loads, context, without_kernel(matrix))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_solutions_are_those_of_least_squares(shape, kind):
    for seed, options in enumerate(["", "", "-pc_type gamg", "-pc_type lu"]):
        random, context = np.random.default_rng(seed), context_with(options)
        matrix = network(shape, *kind, random)
        loads = [consistent_load(matrix, random) for _ in range(2)]
        solutions = solved(matrix, shape, kind, loads, context)
        for load, values, record in zip(loads, solutions, context.records, strict=True):
            assert relative_error(values, least_squares(matrix, load)) < 1e-5
            # The record has the true residual, with each row scaled by the root of its diagonal entry.
            scale = np.diag(matrix) ** -0.5
            assert record.residual == pytest.approx(relative_error(scale * (matrix @ values), scale * load), abs=1e-13)
            assert record.residual <= 1e-8 and record.iterations > 0 and not record.restored
        assert context.diagnostics == []


@pytest.mark.parametrize("kind", KINDS[:3], ids=str)
def test_the_part_of_a_load_that_no_solution_matches_is_left_out(kind):
    for seed in range(3):
        random = np.random.default_rng(seed)
        matrix = network(PLANE, *kind, random)
        load = consistent_load(matrix, random)
        # In the scaled rows, the diagonal is orthogonal to the range.
        (values,) = solved(matrix, PLANE, kind, [load + random.normal() * np.diag(matrix)], context_with())
        assert relative_error(values, least_squares(matrix, load)) < 1e-5


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_load_of_round_off_takes_no_iteration(kind):
    random, context = np.random.default_rng(0), context_with()
    matrix = network(PLANE, *kind, random)
    solutions = solved(matrix, PLANE, kind, [size * consistent_load(matrix, random) for size in (0, 1e-17)], context)
    assert not np.any(solutions) and [record.iterations for record in context.records] == [0, 0]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_stored_solution_is_restored_without_iterating(kind):
    random = np.random.default_rng(1)
    matrix = network(PLANE, *kind, random)
    load = consistent_load(matrix, random)
    exact = least_squares(matrix, load)
    context = context_with(stored={"load_1": (exact.copy(), 17)})
    (values,) = solved(matrix, PLANE, kind, [load], context)
    assert np.array_equal(values, exact)
    assert [(record.restored, record.iterations) for record in context.records] == [(True, 17)]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_wrong_stored_values_are_only_a_start(kind):
    iterations = []
    for error in (1e-5, 1, 1e4):
        random = np.random.default_rng(2)
        matrix = network(PLANE, *kind, random)
        load = consistent_load(matrix, random)
        exact = least_squares(matrix, load)
        context = context_with(stored={"load_1": (exact + error * random.normal(size=len(exact)), 17)})
        (values,) = solved(matrix, PLANE, kind, [load], context)
        assert relative_error(values, exact) < 1e-5 and not context.records[0].restored
        iterations.append(context.records[0].iterations)
    assert 17 < iterations[0] < iterations[1]
    assert iterations[2] < 17  # values that far off are dropped, with their count


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize(
    "options",
    ["-pc_type none -ksp_max_it 3", "-pc_type jacobi -ksp_type preonly", "-pc_type jacobi -ksp_atol 1e10"],
)
def test_a_method_that_the_user_chose_fails_by_name_and_is_not_replaced(kind, options):
    random, context = np.random.default_rng(3), context_with(options)
    matrix = network(PLANE, *kind, random)
    loads = [np.zeros(len(matrix)), consistent_load(matrix, random)]
    with pytest.raises(driftcell.SolveError, match=r"the solve 'load_2' failed: .*true relative residual.* options"):
        solved(matrix, PLANE, kind, loads, context)
    assert [record.name for record in context.records] == ["load_1"] and context.diagnostics == []


def test_a_failed_recipe_gives_way_to_a_more_robust_one_and_is_not_tried_again():
    shape, kind = (16, 16), ("both", False)
    for seed in range(3):
        random, context = np.random.default_rng(seed), context_with()
        # Central differences of a strong flow, which the solver is not told of. Gauss-Seidel diverges on them.
        matrix = network(shape, "both", True, random)
        shift = np.eye(len(matrix))[neighbours(shape)[0]]
        matrix += 5 * matrix.max() * (shift - shift.T)
        load, counts = consistent_load(matrix, random), []
        for _ in range(2):
            (values,) = solved(matrix, shape, kind, [load], context)
            assert relative_error(values, least_squares(matrix, load)) < 1e-5
            counts.append(len(context.diagnostics))
        assert counts[0] == counts[1] == len(context.failed_recipes)
        assert {found.code for found in context.diagnostics} == {Code.SOLVER_FALLBACK}
        assert "'load_1' failed with geometric multigrid (" in context.diagnostics[0].text


def test_a_system_without_a_solution_fails_after_the_last_recipe():
    random, context = np.random.default_rng(4), context_with()
    matrix = network(PLANE, "left", False, random)
    with pytest.raises(driftcell.SolveError, match="the solve 'load_1' failed"):
        solved(matrix, PLANE, ("none", False), [np.diag(matrix)], context)
    assert "a direct solver" in context.diagnostics[-1].text and context.records == []
