"""Derivatives through kinks, against central differences of CVXPY's answers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import fpqsm_jax as fp

N, T, TAIL, TURNOVER, STEP = 5, 40, 4, 0.4, 1e-4
RNG = np.random.default_rng(0)
RETURNS, ALONG = RNG.normal(0.4, 2, (T, N)), RNG.normal(0, 0.3, (T, N))
HELD = np.full(N, 1 / N)
RISKS = "shortfall", "drawdown", "turnover"


def portfolio(risk, shift, turnover=TURNOVER):
    returns = RETURNS + shift * ALONG
    wealth = lambda w: jnp.cumsum(returns @ w)
    bottom = {
        "shortfall": lambda w: -jnp.sort(returns @ w)[:TAIL].mean(),
        "drawdown": lambda w: (jax.lax.cummax(wealth(w)) - wealth(w)).max(),
        "turnover": lambda w: jnp.linalg.norm(returns @ w),
    }[risk]
    limits = [fp.Sublevel(lambda w: jnp.abs(w - HELD).sum(), turnover)] if risk == "turnover" else []
    return fp.Problem(fp.Ratio(lambda w: (returns @ w).mean(), bottom), limits, fp.Simplex(1), maximize=True)


def reference(risk, shift, turnover=TURNOVER):
    """The value, then the weights. HiGHS's active sets make them exact enough to difference."""
    returns, y = RETURNS + shift * ALONG, cp.Variable(N, nonneg=True)
    limits, (early, late) = [returns.mean(axis=0) @ y == 1], np.triu_indices(T)
    wealth = np.cumsum(returns, axis=0)
    cost = {
        "shortfall": -cp.sum_smallest(returns @ y, TAIL) / TAIL,
        "drawdown": cp.max((wealth[early] - wealth[late]) @ y),
        "turnover": cp.quad_form(y, returns.T @ returns),
    }[risk]
    if risk == "turnover":
        limits.append(cp.norm1(y - HELD * cp.sum(y)) <= turnover * cp.sum(y))
    least = cp.Problem(cp.Minimize(cost), limits).solve(solver="HIGHS")
    return np.r_[1 / (np.sqrt(least) if risk == "turnover" else least), y.value / y.value.sum()]


def slope(function, at):
    return (function(at + STEP) - function(at - STEP)) / (2 * STEP)


def answer(problem):
    solution = fp.solve(problem, HELD)
    return jnp.append(solution.value, solution.x)


def assert_slopes(found, due):
    close(found[0], due[0], 1e-4)
    close(found[1:], due[1:], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("risk", RISKS)
def test_reverse_mode_outside_jit(risk):
    found = jax.jacrev(lambda shift: answer(portfolio(risk, shift)))(0.0)
    assert_slopes(found, slope(lambda shift: reference(risk, shift), 0.0))


@pytest.mark.slow
def test_forward_mode_inside_jit():
    found = jax.jit(jax.jacfwd(lambda shift: answer(portfolio("shortfall", shift))))(0.0)
    assert_slopes(found, slope(lambda shift: reference("shortfall", shift), 0.0))


def test_the_multiplier_of_a_lifted_limit_is_the_users_own():
    due = slope(lambda turnover: reference("turnover", 0.0, turnover)[0], TURNOVER)
    assert due > 0
    close(fp.solve(portfolio("turnover", 0.0), HELD).multipliers.constraints[0], due, 1e-4)
