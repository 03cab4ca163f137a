"""Implicit derivatives by the numbers that a mapping closes over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import fpqsm_jax as fp
from benchmarks import mappings

METHOD = fp.FixedPointNewton()


@pytest.mark.slow
@pytest.mark.parametrize("how", mappings.HIDINGS)
def test_they_are_those_of_the_solve_that_sees_the_rows(how):
    drawn, starts = fp.paper.bounded(0, 20, 20)
    f, (rows,) = drawn.objective, drawn.constraints

    def outcome(numbers, hide):
        matrix, lower, costs, cap = numbers
        objective = fp.CobbDouglas(f.scale, f.exponents, costs, f.fixed_cost)
        problem = fp.Problem(objective, [fp.Polyhedron(matrix, lower, rows.upper)], fp.Box(0, cap), True)
        solution = fp.solve(
            mappings.hidden(problem, how) if hide else problem, starts[0], tol=1e-6 if hide else None
        )
        return solution.value, solution.x @ np.sin(np.arange(20))

    numbers = rows.matrix, rows.lower, f.unit_costs, 30.0
    found, due = (jax.tree.leaves(jax.jacrev(outcome)(numbers, hide)) for hide in (True, False))
    for one, other in zip(found, due):
        assert np.any(other != 0)
        close(one, other, 1e-4)


def test_they_are_nan_only_where_they_do_not_exist():
    """The least of slopes·x above a floor. A zero slope leaves x free, and a high floor leaves no point."""

    def outcome(floor, slopes):
        above = fp.FixedPoints(lambda x: jnp.maximum(x, floor * np.array([1.0, 2.0])))
        problem = fp.Problem(fp.LinearFractional(slopes, 1, np.zeros(2), 1), [above], fp.Box(-5, 5))
        solution = fp.solve(problem, np.zeros(2), method=METHOD)
        return solution.value, solution.x

    floors, slopes = np.array([1.0, 1.0, 9.0]), np.array([[3.0, 1.0], [3.0, 0.0], [3.0, 1.0]])
    value, x = jax.vmap(jax.jacfwd(outcome))(floors, slopes)
    close(value[:2], [5, 3], 1e-5)
    close(x[0], [1, 2], 1e-5)
    assert np.isnan(x[1:]).all() and np.isnan(value[2])


@pytest.mark.slow
def test_second_derivatives_on_a_curved_set_with_a_pinned_variable():
    def highest(numbers):
        radius, pinned = numbers
        ball = fp.FixedPoints(lambda x: x * radius / jnp.maximum(jnp.linalg.norm(x), radius))
        box = fp.Box(jnp.array([-9, -9, pinned]), jnp.array([9, 9, pinned]))
        problem = fp.Problem(fp.LinearFractional([3, 4, 1], 0, np.zeros(3), 1), [ball], box, maximize=True)
        return fp.solve(problem, np.zeros(3), method=METHOD).value

    exact = lambda numbers: 5 * jnp.sqrt(numbers[0] ** 2 - numbers[1] ** 2) + numbers[1]
    with_slope = lambda function: jax.jacfwd(lambda at: (jax.grad(function)(at),) * 2, has_aux=True)
    for found, due in zip(*(with_slope(function)(np.array([2.0, 0.5])) for function in (highest, exact))):
        close(found, due, 1e-4)
