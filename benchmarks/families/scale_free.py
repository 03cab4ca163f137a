"""Ratios that are constant along rays from a feasible point, at which they are 0/0."""

import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog

from benchmarks.families.case import Case
from benchmarks.families.objectives import LinearFractional, Ratio
from benchmarks.families.portfolios import ASSETS, market
from benchmarks.families.references import NoReference
from benchmarks.families.sets import Affine, Box, Polyhedron, UnitSimplex


def dea_variable_returns(rng: Generator, units: int = 20, n_in: int = 2, n_out: int = 2) -> Case:
    """The BCC score of the first unit: the last weight is a free intercept."""
    inputs, outputs = rng.uniform(1, 9, (units, n_in)), rng.uniform(1, 9, (units, n_out))
    made = np.c_[0 * inputs, outputs, np.ones(units)]
    spent = np.c_[inputs, 0 * outputs, np.zeros(units)]
    lower = np.r_[np.zeros(n_in + n_out), -np.inf]
    bounds = np.c_[lower, np.full_like(lower, np.inf)]
    best = linprog(-made[0], made - spent, np.zeros(units), spent[:1], [1.0], bounds)
    if not best.success:
        raise NoReference(best.message)
    f, rows = LinearFractional(made[0], 0.0, spent[0], 0.0), Polyhedron(made - spent, -np.inf, 0.0)
    start = np.r_[np.ones(n_in + n_out), 0.0]
    return Case(f, [rows], Box(lower, np.inf), start, -best.fun, best.x, True, None, 0 * start, length=0.0)


def best_tilt(returns: np.ndarray) -> np.ndarray:
    """The direction of greatest Sharpe ratio among weights that sum to zero, with largest entry 1."""
    tilt, least = np.linalg.solve(np.cov(returns.T), np.c_[returns.mean(axis=0), np.ones(ASSETS)]).T
    direction = tilt - least * tilt.sum() / least.sum()
    return direction / np.abs(direction).max()


def market_neutral(rng: Generator) -> Case:
    returns, origin = market(rng), np.zeros(ASSETS)
    f = Ratio(lambda w, xp: (returns @ w).mean(), lambda w, xp: (returns @ w).std(ddof=1))
    neutral, best = Affine(np.ones((1, ASSETS)), np.zeros(1)), best_tilt(returns)
    start = np.full(ASSETS, 1 / ASSETS)
    return Case(
        f, [neutral], Box(-1.0, 1.0), start, f.value(best), best, True, None, origin, length=0.0, apex=origin
    )


def information_ratio(rng: Generator) -> Case:
    """The benchmark is inside the simplex, so every tilt is feasible if it is small enough."""
    returns, benchmark = market(rng), 0.5 / ASSETS + 0.5 * rng.dirichlet(np.ones(ASSETS))
    active = lambda w: returns @ (w - benchmark)
    f = Ratio(lambda w, xp: active(w).mean(), lambda w, xp: active(w).std(ddof=1))
    best, start = benchmark + benchmark.min() * best_tilt(returns), np.full(ASSETS, 1 / ASSETS)
    return Case(f, [], UnitSimplex(), start, f.value(best), best, True, None, benchmark, apex=benchmark)


FAMILIES = [dea_variable_returns, market_neutral, information_ratio]
