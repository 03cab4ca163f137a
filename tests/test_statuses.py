import jax.numpy as jnp
import numpy as np
import pytest
from common import SMALL, X0, close

import fpqsm_jax as fp

Status = fp.Status


def linear(p, p0, q, q0, lower=0, upper=np.inf, rows=(-np.inf, np.inf)):
    """One shape for all of these, so that they share their compilation."""
    limits = fp.Polyhedron([[1, -1], [1, 1]], [-np.inf, rows[0]], [np.inf, rows[1]])
    box = fp.Box(np.full(2, lower), np.full(2, upper))
    return fp.solve(fp.Problem(fp.LinearFractional(p, p0, q, q0), [fp.Box(), limits], box), [1, 1])


def test_infeasible_names_the_conflict():
    solution = linear([1, 1], 0, [0, 0], 1, upper=1, rows=(2.001, 3))
    assert solution.status == Status.INFEASIBLE
    assert "constraints[1] (Polyhedron) in row 1 and domain (Box)" in solution.message
    assert "constraints[0]" not in solution.message and "LeastViolation" in solution.message


def test_a_single_feasible_point_is_not_infeasible():
    solution = linear([1, 2], 0, [0, 0], 1, upper=1, rows=(2, 3))
    assert solution.status == Status.OPTIMAL
    close(solution.value, 3, 1e-7)


def test_unbounded():
    assert linear([-1, 0], 0, [0, 1], 1).status == Status.UNBOUNDED


def test_an_infimum_that_is_only_approached_is_optimal():
    solution = linear([1, 2], 5, [1, 1], 1)
    assert solution.status == Status.OPTIMAL
    close(solution.value, 1, 1e-8)


def test_a_denominator_that_changes_sign():
    solution = linear([0, 0], 1, [1, 0], -0.5, upper=2)
    assert solution.status == Status.NOT_QUASICONVEX
    assert "denominator" in solution.message


def test_a_denominator_that_vanishes_only_on_the_boundary():
    solution = linear([1, 3], 0, [1, 1], 0)
    assert solution.status == Status.OPTIMAL
    close(solution.value, 1, 1e-8)


def test_increasing_returns_are_not_quasiconcave():
    f = SMALL.objective
    objective = fp.CobbDouglas(f.scale, 2 * f.exponents, f.unit_costs, f.fixed_cost)
    assert fp.solve(fp.Problem(objective, SMALL.constraints, SMALL.domain, True), X0).status != Status.OPTIMAL


@pytest.mark.parametrize(
    ("function", "least"),
    [(lambda x: x[0] ** 3, -1), (lambda x: -(x[0] ** 2) + 0 * x[0], -1)],
    ids=["flat", "peak"],
)
def test_a_zero_gradient_is_no_proof(function, least):
    solution = fp.solve(fp.Problem(fp.Quasiconvex(function), domain=fp.Box(-1, 1)), [0.0])
    assert solution.status != Status.OPTIMAL or abs(solution.value - least) < 1e-7


def test_an_objective_undefined_everywhere():
    problem = fp.Problem(
        fp.Ratio(lambda x: jnp.log(x[0]), lambda x: 1.0), domain=fp.Box(-2, -1), maximize=True
    )
    assert fp.solve(problem, [-1.5]).status == Status.NUMERICAL_ERROR


def test_a_short_budget_is_reported_and_can_be_resumed():
    short, whole = fp.solve(SMALL, X0, max_steps=3), fp.solve(SMALL, X0)
    assert (short.status, short.steps) == (Status.MAX_STEPS, 3)
    resumed = fp.solve(SMALL, short.state)
    assert (resumed.status, resumed.steps) == (Status.OPTIMAL, whole.steps)
    close(resumed.x, whole.x, 1e-9)
    assert str(whole).startswith("OPTIMAL after") and len(str(whole).splitlines()) == 3
