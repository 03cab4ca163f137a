"""Ratios and limits with kinks, spelled in plain array code, and limits that are ratios themselves."""

from typing import Any

import cvxpy as cp
import jax
import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.objectives import LinearFractional, Ratio
from benchmarks.families.portfolios import ASSETS, FULLY_INVESTED, MONTHS, best_reward, market
from benchmarks.families.references import homogeneous, linear_fractional, solve_convex
from benchmarks.families.sets import NONNEGATIVE, Box, L1Ball, Polyhedron, Sublevel, UnitSimplex

CAPPED = Box(0.0, 0.4)


def absolute_deviation(rng: Generator) -> Case:
    returns = market(rng)
    risk = lambda w, xp: xp.abs(returns @ w - (returns @ w).mean()).mean()
    linear = lambda y: 2 * cp.sum(cp.pos((returns - returns.mean(axis=0)) @ y)) / MONTHS
    return best_reward(returns, risk, linear, [CAPPED], UnitSimplex())


def shortfall(rng: Generator, worst: int = 7) -> Case:
    returns = market(rng)
    risk = lambda w, xp: -xp.sort(returns @ w)[:worst].mean()
    linear = lambda y: cp.sum_largest(-returns @ y, worst) / worst
    return best_reward(returns, risk, linear, [CAPPED], UnitSimplex())


def drawdown(rng: Generator) -> Case:
    returns, depth = market(rng), cp.Variable(MONTHS + 1, nonneg=True)

    def risk(w: Any, xp: Any) -> Any:
        wealth = xp.concatenate([xp.zeros(1), xp.cumsum(returns @ w)])
        return ((np.maximum.accumulate if xp is np else jax.lax.cummax)(wealth) - wealth).max()

    falls = lambda y: [depth[1:] >= depth[:-1] - returns @ y]
    return best_reward(returns, risk, lambda y: cp.max(depth), [CAPPED], UnitSimplex(), falls)


def turnover(rng: Generator) -> Case:
    """Sharpe net of trading costs, under a limit on the amount traded."""
    returns, held = market(rng), rng.dirichlet(np.full(ASSETS, 20.0))
    mean, factor = returns.mean(axis=0), np.linalg.cholesky(np.cov(returns.T)).T
    cost, limit = rng.uniform(0.01, 0.3), rng.uniform(0.2, 0.8)
    traded = lambda w, xp: xp.abs(w - held).sum()
    f = Ratio(lambda w, xp: mean @ w - cost * traded(w, xp), lambda w, xp: xp.linalg.norm(factor @ w))
    y, t, constraints = homogeneous(ASSETS, [FULLY_INVESTED, L1Ball(held, limit)])
    net = mean @ y - cost * cp.norm1(y - t * held)
    risk = np.sqrt(solve_convex(cp.Minimize(cp.sum_squares(factor @ y)), [*constraints, net >= 1]))
    return Case(f, [Sublevel(traded, limit), FULLY_INVESTED], None, held, 1 / risk, y.value / t.value, True)


def demand_met(rng: Generator, n: int = 8, hours: int = 48) -> Case:
    """Cost per unit of demand met, by sources whose output varies."""
    output, price, capacity = rng.random((hours, n)) ** 3, rng.uniform(1, 3, n), Box(0.0, 1.0)
    f = Ratio(lambda x, xp: 5 + price @ x, lambda x, xp: xp.minimum(output @ x, 1).mean())
    y, t, constraints = homogeneous(n, [capacity])
    met = cp.sum(cp.minimum(output @ y, t)) / hours
    best = solve_convex(cp.Minimize(5 * t + price @ y), [*constraints, met >= 1])
    return Case(f, [], capacity, np.full(n, 0.5), best, y.value / t.value, undefined_start=np.zeros(n))


def shares(rng: Generator, n: int = 6) -> Case:
    """A blend with limits on shares of the total, written as ratios. The reference multiplies them out."""
    groups, most = np.eye(n)[:2] + np.eye(n)[2:4], rng.uniform(0.2, 0.4)
    f = LinearFractional(rng.uniform(1, 5, n), 5.0, rng.uniform(0.1, 1, n), 0.0)
    stock, some = Box(0.0, rng.uniform(1, 4, n)), Polyhedron(np.ones((1, n)), 1.0, np.inf)
    limits = [Sublevel(lambda x, xp, group=group: group @ x / x.sum(), most) for group in groups]
    best = linear_fractional(f, [Polyhedron(groups - most, -np.inf, 0.0), some, stock])
    return Case(f, [*limits, some], stock, np.full(n, 0.5), *best, undefined_start=np.zeros(n))


def product_limit(rng: Generator) -> Case:
    """The least cost with xy ≥ area, a convex set of a function that is not convex. AM-GM gives it."""
    prices, area = rng.uniform(0.5, 3, 2), rng.uniform(0.5, 4)
    f, best = LinearFractional(prices, 0.0, np.zeros(2), 1.0), np.sqrt(area * prices.prod()) / prices
    enough = Sublevel(lambda x, xp: -x[0] * x[1], -area)
    return Case(f, [enough], NONNEGATIVE, np.full(2, 3.0), f.value(best), best, undefined_start=np.zeros(2))


FAMILIES = [absolute_deviation, shortfall, drawdown, turnover, demand_met, shares, product_limit]
