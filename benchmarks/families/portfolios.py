"""Return per unit of risk, on monthly returns in percent from a one-factor market."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.objectives import Ratio
from benchmarks.families.references import homogeneous, solve_convex
from benchmarks.families.sets import NONNEGATIVE, Affine, Box, L1Ball, Set, UnitSimplex
from benchmarks.families.units import Formula

ASSETS, MONTHS = 10, 72
FULLY_INVESTED = Affine(np.ones((1, ASSETS)), np.ones(1))


def market(rng: Generator) -> np.ndarray:
    """Some assets lose on average, so the numerator changes sign on the feasible set."""
    shocks = 4 * rng.normal(size=(MONTHS, 1)) * rng.uniform(0.6, 1.4, ASSETS)
    shocks += rng.normal(size=(MONTHS, ASSETS)) * rng.uniform(1.5, 4, ASSETS)
    means = rng.permutation(np.linspace(-0.3, 1, ASSETS)) + rng.uniform(-0.1, 0.1, ASSETS)
    return shocks - shocks.mean(axis=0) + means


def best_reward(
    returns: np.ndarray,
    risk: Formula,
    conic_risk: Callable[[Any], Any],
    sets: list[Set],
    domain: Set | None,
    lifting: Callable[[Any], list[Any]] = lambda y: [],
) -> Case:
    """Risk is positively homogeneous, so fix the return at 1 and minimise it.

    `lifting` gives the constraints on any variables that `conic_risk` has of its own.
    """
    mean = returns.mean(axis=0)
    y, t, constraints = homogeneous(ASSETS, sets if domain is None else [*sets, domain])
    least_risk = solve_convex(cp.Minimize(conic_risk(y)), [*constraints, *lifting(y), mean @ y == 1])
    return Case(
        Ratio(lambda w, xp: mean @ w, risk),
        sets,
        domain,
        np.full(ASSETS, 1 / ASSETS),
        1 / least_risk,
        y.value / t.value,
        maximize=True,
        boundary_start=np.where(mean.argsort().argsort() < 4, 0.25, 0.0),  # the four worst assets
        undefined_start=np.zeros(ASSETS),
    )


def sharpe_case(rng: Generator, sets: list[Set], domain: Set | None) -> Case:
    returns = market(rng)
    covariance = np.cov(returns, rowvar=False)
    factor = np.linalg.cholesky(covariance)
    return best_reward(
        returns, lambda w, xp: xp.sqrt(w @ covariance @ w), lambda y: cp.norm(y @ factor), sets, domain
    )


def sharpe(rng: Generator) -> Case:
    return sharpe_case(rng, [Box(0.0, rng.uniform(0.25, 0.6))], UnitSimplex())


def sharpe_long_short(rng: Generator) -> Case:
    return sharpe_case(rng, [FULLY_INVESTED, L1Ball(np.zeros(ASSETS), rng.uniform(1.2, 2.5))], None)


def sortino(rng: Generator) -> Case:
    returns = market(rng)
    return best_reward(
        returns,
        lambda w, xp: xp.sqrt(xp.mean(xp.minimum(returns @ w, 0) ** 2)),
        lambda y: cp.norm(cp.neg(returns @ y)) / np.sqrt(MONTHS),
        [FULLY_INVESTED],
        NONNEGATIVE,
    )


def omega(rng: Generator) -> Case:
    """Mean return over mean loss: Omega minus one, with a piecewise linear denominator."""
    returns = market(rng)
    return best_reward(
        returns,
        lambda w, xp: -xp.mean(xp.minimum(returns @ w, 0)),
        lambda y: cp.sum(cp.neg(returns @ y)) / MONTHS,
        [UnitSimplex()],
        None,
    )


FAMILIES = [sharpe, sharpe_long_short, sortino, omega]
