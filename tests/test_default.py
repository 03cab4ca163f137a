"""The default method and its parts, against closed forms and convex reformulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SMALL, X0, best_efficiency, close, with_costs
from scipy import optimize

import fpqsm_jax as fp

OPTIMAL = fp.Status.OPTIMAL


@pytest.mark.parametrize("start", [X0, np.zeros(6), np.full(6, -1e4), np.full(6, 1e7)])
def test_any_start_gives_the_optimum(start):
    solution = fp.solve(SMALL, start)
    assert solution.status == OPTIMAL and solution.steps < 40
    close(solution.value, best_efficiency(SMALL), 1e-8)
    assert 0 <= solution.gap <= 2e-8 * solution.value


@pytest.mark.parametrize("seed", range(5))
def test_units_do_not_matter(seed):
    f, rows, rng = SMALL.objective, SMALL.constraints[0], np.random.default_rng(seed)
    unit, row, gain = (10.0 ** rng.choice([-9, 0, 9], size) for size in (6, 5, None))
    problem = fp.Problem(
        fp.CobbDouglas(
            gain * f.scale * np.prod(unit**f.exponents), f.exponents, f.unit_costs * unit, f.fixed_cost
        ),
        [fp.Polyhedron(rows.matrix * unit * row[:, None], rows.lower * row, rows.upper * row)],
        fp.Box(0, 100 / unit),
        maximize=True,
    )
    solution = fp.solve(problem, np.ones(6))
    assert solution.status == OPTIMAL
    close(solution.value / gain, best_efficiency(SMALL), 1e-8)
    close(solution.x * unit, fp.solve(SMALL, X0).x, 1e-4)


@pytest.mark.parametrize("width", [25, 0.5])
def test_wide_problems_with_few_or_many_active_rows(width):
    problem, starts = fp.paper.bounded(2, n=160, m=80)
    matrix = problem.constraints[0].matrix
    middle = matrix @ np.full(160, 5.0)
    problem = fp.Problem(
        problem.objective, [fp.Polyhedron(matrix, middle - width, middle + width)], fp.Box(0, 100), True
    )
    solution = fp.solve(problem, starts[0])
    assert solution.status == OPTIMAL
    close(solution.value, best_efficiency(problem), 1e-7)


def test_a_warm_start_saves_steps():
    changed = with_costs(SMALL.objective.unit_costs * np.linspace(1, 1.02, 6))
    cold, warm = fp.solve(changed, X0), fp.solve(changed, fp.solve(SMALL, X0))
    assert warm.status == OPTIMAL and warm.steps < cold.steps
    close(warm.value, best_efficiency(changed), 1e-8)


def test_multipliers_are_the_prices_of_the_limits():
    solution, rows = fp.solve(SMALL, X0), SMALL.constraints[0]
    relaxed = lambda shift: fp.Problem(
        SMALL.objective, [fp.Polyhedron(rows.matrix, rows.lower, rows.upper + shift)], SMALL.domain, True
    )
    prices = [(best_efficiency(relaxed(step)) - best_efficiency(relaxed(-step))) for step in 0.5 * np.eye(5)]
    assert max(prices) > 1e-6
    close(solution.multipliers.constraints[0], prices, 1e-3)


def test_pytree_variables_with_a_fixed_one():
    cost = fp.Ratio(lambda x: jnp.sum((x["a"] - 2) ** 2) + x["b"] ** 2, lambda x: 1.0)
    box = fp.Box({"a": 0.0, "b": 3.0}, {"a": np.array([[1.0, 5.0]]), "b": 3.0})
    solution = fp.solve(fp.Problem(cost, domain=box), {"a": np.zeros((1, 2)), "b": 0.0})
    assert solution.status == OPTIMAL
    close(solution.value, 10, 1e-8)
    close(solution.x["a"], [[1, 2]], 1e-4)


@pytest.mark.parametrize(
    ("method", "tol"),
    [(fp.Newton(matrix_free=True), 1e-8), (fp.Ellipsoid(), 1e-8), (fp.RestartedFPQSM(), 1e-3)],
)
def test_each_named_method(method, tol):
    solution = fp.solve(SMALL, X0, method=method, tol=tol)
    assert solution.status == OPTIMAL
    close(solution.value, best_efficiency(SMALL), tol)


def test_restarts_take_a_large_nonsmooth_problem():
    target = np.linspace(-2, 2, 300)
    distance = fp.Ratio(lambda x: jnp.sum(jnp.abs(x - target)), lambda x: 2.0)
    problem = fp.Problem(distance, [fp.FixedPoints(lambda x: jnp.clip(x, -1, 1))])
    solution = fp.solve(problem, np.zeros(300), method=fp.RestartedFPQSM())
    assert solution.status in (OPTIMAL, fp.Status.MAX_STEPS, fp.Status.STALLED)
    close(solution.value, np.maximum(abs(target) - 1, 0).sum() / 2, 1e-5)


@pytest.mark.slow
def test_the_second_method_runs_under_jit_and_vmap():
    def nearest(target):
        taxicab = fp.Ratio(lambda x: jnp.sum(jnp.abs(x - target)), lambda x: 1.0)
        return fp.solve(fp.Problem(taxicab, domain=fp.Box(-1, 1)), jnp.zeros(2))

    solutions = jax.jit(jax.vmap(nearest))(np.array([[3, 0.3], [np.nan, 0], [2, -4]]))
    assert list(solutions.status) == [OPTIMAL, fp.Status.INVALID_INPUT, OPTIMAL]
    close(solutions.value[::2], [2, 4], 1e-8)


def test_scipy_minimize():
    ratio = lambda x, shift: (x @ x + shift) / (x[0] + 2 * x[1])
    limits = {
        "bounds": optimize.Bounds(0.1, 5),
        "constraints": [
            optimize.LinearConstraint([[1, 1]], 2, 4),
            {"type": "ineq", "fun": lambda x: 9 - x @ x},
        ],
    }
    ours = optimize.minimize(ratio, [1, 1], (1.0,), method=fp.scipy_method, **limits)
    theirs = optimize.minimize(ratio, [1, 1], (1.0,), method="SLSQP", tol=1e-14, **limits)
    assert ours.success
    close(ours.fun, theirs.fun, 1e-8)
    close(ours.x, theirs.x, 1e-4)


@pytest.mark.parametrize(("apart", "lowest"), [(4.0, 0.0), (1.0, -(0.75**0.5))])
def test_a_compromise_between_balls(apart, lowest):
    balls = fp.LeastViolation([fp.Ball([0, 0], 1), fp.Ball([apart, 0], 1)])
    solution = fp.solve(fp.Problem(fp.LinearFractional([0, 1], 3, 0, 1), [balls]), [5, 5])
    assert solution.status == OPTIMAL
    close(solution.value, 3 + lowest, 1e-8)


@pytest.mark.parametrize("power", [1, 8])
def test_newton_alone_handles_conic_and_flat_constraints(power):
    for seed in range(10):
        center, p, start = np.random.default_rng(seed).normal(size=(3, 5))
        ball = fp.Sublevel(lambda x, center=center: jnp.linalg.norm(x - center) ** power, 1)
        solution = fp.solve(fp.Problem(fp.LinearFractional(p, 20, 0, 1), [ball]), start, method=fp.Newton())
        assert solution.status == OPTIMAL
        close(solution.value, p @ center + 20 - np.linalg.norm(p), 1e-8)
