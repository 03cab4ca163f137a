"""Problems and independent references that several test files use."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import fpqsm_jax as fp

SMALL, STARTS = fp.paper.bounded(0, n=6, m=5)
X0 = STARTS[0]


def with_costs(costs, problem=SMALL):
    f = problem.objective
    objective = fp.CobbDouglas(f.scale, f.exponents, costs, f.fixed_cost)
    return fp.Problem(objective, problem.constraints, problem.domain, maximize=True)


def convex_optimum(objective, constraints):
    program = cp.Problem(objective, constraints)
    program.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert program.status.startswith("optimal")
    return program.value


def best_efficiency(problem):
    """A bounded Cobb-Douglas optimum, from its Charnes-Cooper form."""
    f, rows, n = problem.objective, problem.constraints[0], len(problem.objective.exponents)
    y, t = cp.Variable(n), cp.Variable(nonneg=True)
    limits = [rows.matrix @ y >= rows.lower * t, rows.matrix @ y <= rows.upper * t, y <= 100 * t]
    limits.append(f.unit_costs @ y + f.fixed_cost * t == n)
    return f.scale * np.exp(convex_optimum(cp.Maximize(f.exponents @ cp.log(y)), limits)) / n


def algorithm_1(problem, x, step, steps, averaging=lambda k: 0.5):
    """The iterates on a bounded Cobb-Douglas problem, with one projection for each half-space."""
    f, rows = problem.objective, problem.constraints[0]
    normals, offsets = np.vstack([-rows.matrix, rows.matrix]), np.r_[-rows.lower, rows.upper]
    iterates = []
    for k in range(1, steps + 1):
        g = f.unit_costs / (f.unit_costs @ x + f.fixed_cost) - f.exponents / np.maximum(x, 1e-100)
        y = x - step(k) * g / np.linalg.norm(g)
        mean = np.mean([y - max(a @ y - b, 0) / (a @ a) * a for a, b in zip(normals, offsets)], axis=0)
        x = np.clip(averaging(k) * x + (1 - averaging(k)) * (y + mean) / 2, 0, 100)
        iterates.append(x)
    return np.array(iterates)


def portfolio(window):
    mean, factor = window
    sharpe = fp.Ratio(lambda w: mean @ w, lambda w: jnp.linalg.norm(factor @ w))
    return fp.Problem(sharpe, [fp.Box(0, 0.3)], fp.Simplex(1), maximize=True)


def close(actual, expected, tolerance):
    """Every entry within `tolerance` of the largest expected one. NaN matches nothing."""
    expected = np.asarray(expected)
    atol = tolerance * (np.abs(expected).max() or 1)
    np.testing.assert_allclose(np.asarray(actual), expected, rtol=0, atol=atol, equal_nan=False)
