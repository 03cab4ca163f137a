"""Ratios with kinks as a user writes them, each with the conic program that an expert would derive."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.objectives import Ratio
from benchmarks.families.references import homogeneous
from benchmarks.families.sets import Affine, Box, L1Ball, Set, Sublevel, UnitSimplex
from benchmarks.families.units import Formula, Units

CAP, TAIL = 0.2, 0.05


class AsWritten(Units):
    """No change of units, and no arithmetic for one in the functions that are timed."""

    def traceable(self, formula: Formula, factor: float = 1.0) -> Callable[[Any], Any]:
        return lambda x: formula(x, jax.numpy)


@dataclass(frozen=True)
class Model:
    case: Case  # its `due` is not yet known
    program: cp.Problem
    point: Callable[[], np.ndarray]  # x, once the program is solved


def model(
    f: Ratio, sets: Sequence[Set], domain: Set | None, start: np.ndarray, maximize: bool, *conic: Any
) -> Model:
    """`conic` is y and t, with x = y / t, then what to minimise and the constraints."""
    y, t, cost, constraints = conic
    case = Case(f, sets, domain, start, np.nan, maximize=maximize, units=AsWritten())
    return Model(case, cp.Problem(cp.Minimize(cost), constraints), lambda: y.value / t.value)


def daily_returns(rng: Generator, n: int, days: int) -> np.ndarray:
    """In percent, with fat tails and three common factors."""
    shocks = rng.standard_t(4, (days, 3)) @ rng.uniform(0.1, 0.7, (3, n)) + rng.standard_t(4, (days, n))
    return shocks - shocks.mean(axis=0) + rng.uniform(-0.01, 0.09, n)


def reward(returns: np.ndarray, risk: Formula, conic: Callable[[Any], tuple[Any, list[Any]]]) -> Model:
    """Long only and capped. `conic(y)` gives the risk and the constraints of its lifting."""
    mean, n = returns.mean(axis=0), returns.shape[1]
    sets, domain = [Box(0.0, CAP)], UnitSimplex()
    y, t, constraints = homogeneous(n, [Box(-np.inf, CAP), domain])
    cost, lifting = conic(y)
    constraints += [*lifting, mean @ y == mean.max()]  # which keeps t near 1
    f = Ratio(lambda w, xp: mean @ w, risk)
    return model(f, sets, domain, np.full(n, 1 / n), True, y, t, cost, constraints)


def absolute_deviation(rng: Generator, n: int, days: int) -> Model:
    r = daily_returns(rng, n, days)
    # Deviations sum to zero, so one side of them is enough, which halves the program.
    conic = lambda y: (2 * cp.sum(cp.neg((r - r.mean(axis=0)) @ y)) / days, [])
    return reward(r, lambda w, xp: xp.mean(xp.abs(r @ w - xp.mean(r @ w))), conic)


def omega(rng: Generator, n: int, days: int) -> Model:
    r = daily_returns(rng, n, days)
    losses = lambda w, xp: xp.mean(xp.maximum(-(r @ w), 0))
    return reward(r, losses, lambda y: (cp.sum(cp.neg(r @ y)) / days, []))


def shortfall(rng: Generator, n: int, days: int) -> Model:
    r, tail = daily_returns(rng, n, days), round(TAIL * days)
    tail_loss = lambda w, xp: -xp.mean(xp.sort(r @ w)[:tail])
    return reward(r, tail_loss, lambda y: (-cp.sum_smallest(r @ y, tail) / tail, []))


def drawdown(rng: Generator, n: int, days: int) -> Model:
    r, below_peak = daily_returns(rng, n, days), cp.Variable(days + 1, nonneg=True)

    def deepest(w: Any, xp: Any) -> Any:
        wealth = xp.concatenate([xp.zeros(1), xp.cumsum(r @ w)])
        return xp.max((np.maximum.accumulate if xp is np else jax.lax.cummax)(wealth) - wealth)

    return reward(r, deepest, lambda y: (cp.max(below_peak), [cp.diff(below_peak) >= -r @ y]))


def rebalancing(rng: Generator, n: int, days: int, fee: float = 0.01) -> Model:
    """Sharpe net of fees, with limits on turnover and on gross exposure."""
    r, held = daily_returns(rng, n, days), rng.dirichlet(np.full(n, 4.0))
    mean, covariance, turnover, gross = r.mean(axis=0), np.cov(r.T), 0.5, 1.2
    traded, invested = lambda w, xp: xp.sum(xp.abs(w - held)), Affine(np.ones((1, n)), np.ones(1))
    f = Ratio(lambda w, xp: mean @ w - fee * traded(w, xp), lambda w, xp: xp.sqrt(w @ covariance @ w))
    sets = [Sublevel(traded, turnover), Sublevel(lambda w, xp: xp.sum(xp.abs(w)), gross), invested]
    y, t, constraints = homogeneous(n, [invested, L1Ball(np.zeros(n), gross)])
    moved = cp.norm1(y - t * held)
    constraints += [moved <= turnover * t, mean @ y - fee * moved >= mean.max()]
    return model(f, sets, None, held, True, y, t, cp.quad_form(y, cp.psd_wrap(covariance)), constraints)


def delivered(rng: Generator, n: int, hours: int) -> Model:
    """Cost per unit of demand met, by n sources whose output varies."""
    output, price, capacity = rng.beta(0.4, 1.2, (hours, n)), rng.uniform(1, 3, n), Box(0.0, 1.0)
    f = Ratio(lambda x, xp: 5 + price @ x, lambda x, xp: xp.mean(xp.minimum(output @ x, 1)))
    y, t, constraints = homogeneous(n, [capacity])
    constraints.append(cp.sum(cp.minimum(output @ y, t)) / hours >= 1)
    return model(f, [], capacity, np.full(n, 0.5), False, y, t, 5 * t + price @ y, constraints)


def condition_number(rng: Generator, n: int, scenarios: int) -> Model:
    """The best diagonal preconditioner, of order at most 30. It has no scenarios."""
    n = min(n, 30)
    root = np.linalg.inv(np.linalg.cholesky(np.cov(rng.normal(size=(n, 2 * n)))))
    spectrum = lambda d, xp: xp.linalg.eigvalsh((root * d) @ root.T)
    f = Ratio(lambda d, xp: spectrum(d, xp)[-1], lambda d, xp: spectrum(d, xp)[0])
    y, ceiling = cp.Variable(n), cp.Variable()
    # Multiplied through by the root's inverse, which leaves the variables on the diagonal.
    matrix = np.linalg.inv(root.T @ root)
    constraints = [cp.diag(y) >> matrix, cp.diag(y) << ceiling * matrix]
    return model(f, [], UnitSimplex(), np.full(n, 1 / n), False, y, cp.sum(y), ceiling, constraints)


BY_SCENARIO = [absolute_deviation, omega, shortfall, drawdown, delivered]
MODELS = {family.__name__: family for family in (*BY_SCENARIO, rebalancing, condition_number)}
