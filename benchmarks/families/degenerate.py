"""Degenerate and rank-deficient problems. Most are built around their own optimality conditions."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.linear import CUBE, N, pole
from benchmarks.families.objectives import LinearFractional, Ratio
from benchmarks.families.portfolios import ASSETS, best_reward, market
from benchmarks.families.sets import Affine, Box, Polyhedron, Set, UnitSimplex


def optimal_at(rng: Generator, best: np.ndarray, pull: np.ndarray, q: np.ndarray) -> LinearFractional:
    """A ratio over q·x + 1 that is least at `best`, if `pull` is an outward normal of the set there.

    The numerator is level·denominator − pull·(x − best), and the last term is nonnegative on the set.
    """
    level = rng.choice([-1, 1]) * rng.uniform(0.5, 3)
    return LinearFractional(level * q - pull, level + pull @ best, q, 1.0)


def planted(rng: Generator, sets: list[Set], best: np.ndarray, pull: np.ndarray, domain: Box = CUBE) -> Case:
    f = optimal_at(rng, best, pull, rng.uniform(0.1, 1, len(best)))
    return Case(f, sets, domain, np.ones(len(best)), f.value(best), best, False, best, pole(f))


def degenerate_vertex(rng: Generator, tight: int = 2 * N) -> Case:
    """Twice as many tight rows as variables, and tight bounds too. Half of the multipliers are zero."""
    best = rng.integers(0, 5, N).astype(float)
    matrix = rng.integers(-3, 4, (tight, N)).astype(float)
    matrix *= np.where(matrix @ (2 - best) > 0, -1, 1)[:, None]  # keeps the cube's centre feasible
    pull = (rng.uniform(0.1, 1, tight) * (rng.random(tight) < 0.5)) @ matrix
    return planted(rng, [Polyhedron(matrix, -np.inf, matrix @ best)], best, pull)


def single_point(rng: Generator) -> Case:
    """n + 1 inequalities whose normals sum to zero leave one point."""
    best = rng.integers(1, 4, N).astype(float)
    basis = rng.integers(-1, 2, (N, N)) + N * np.diag(rng.choice([-1.0, 1.0], N)) * 2  # dominant, so regular
    matrix = np.vstack([basis, -basis.sum(axis=0)])
    return planted(rng, [Polyhedron(matrix, -np.inf, matrix @ best)], best, rng.normal(size=N))


def huge_bounds(rng: Generator, m: int = 8) -> Case:
    """Limits of up to 1e20 stand for infinity, as they do in files of linear programs."""
    best, matrix = rng.uniform(1, 3, N) * (rng.random(N) < 0.6), rng.uniform(0.1, 1, (m, N))
    tight, huge = np.arange(m) < m // 2, 10.0 ** rng.choice([6, 10, 20])
    rows = Polyhedron(matrix, -huge, matrix @ best + ~tight * rng.uniform(0.2, 2, m))
    pull = (tight * rng.uniform(0.1, 1, m)) @ matrix - (best == 0) * rng.uniform(0.1, 1, N)
    return planted(rng, [rows], best, pull, Box(0.0, huge))


def low_rank_rows(rng: Generator, rank: int = 4, m: int = 10) -> Case:
    """Equalities and inequalities that each have more rows than rank."""
    best = rng.integers(1, 4, N).astype(float)
    balance, limits = (rng.integers(-2, 3, (2, m, rank)) @ rng.integers(-2, 3, (2, rank, N))).astype(float)
    tight = np.arange(m) < rank - 1
    sets: list[Set] = [Affine(balance, balance @ best), Polyhedron(limits, -np.inf, limits @ best + ~tight)]
    return planted(rng, sets, best, 0.1 * (rng.normal(size=m) @ balance + tight @ limits))


def low_rank_quadratic(rng: Generator, rank: int = 3, m: int = 6) -> Case:
    """A numerator that is flat in most directions, over an affine denominator."""
    best, matrix, factor = rng.uniform(1, 3, N), rng.normal(size=(m, N)), rng.normal(size=(rank, N))
    tight, square = np.arange(m) < m // 2, factor.T @ factor
    rows = Polyhedron(matrix, -np.inf, matrix @ best + ~tight * rng.uniform(0.2, 2, m))
    base = optimal_at(rng, best, (tight * rng.uniform(0.1, 1, m)) @ matrix, rng.uniform(0.1, 1, N))
    top = lambda x, xp: (x - best) @ square @ (x - best) + base.p @ x + base.p0
    f = Ratio(top, lambda x, xp: base.q @ x + base.q0)
    return Case(f, [rows], CUBE, np.ones(N), base.value(best), best, undefined_start=pole(base))


def singular_sharpe(rng: Generator, factors: int = 4) -> Case:
    """A covariance of low rank, and one asset listed twice. Every long portfolio has market risk."""
    returns = market(rng)
    loadings = np.vstack([rng.uniform(2, 5, ASSETS), 2 * rng.normal(size=(factors - 1, ASSETS))])
    returns[:, -1], loadings[:, -1] = returns[:, 0], loadings[:, 0]
    covariance = loadings.T @ loadings
    risk = lambda w, xp: xp.sqrt(w @ covariance @ w)
    # The variance has the same minimiser, and Clarabel solves that form more accurately here.
    case = best_reward(returns, risk, lambda y: cp.sum_squares(loadings @ y), [Box(0.0, 0.4)], UnitSimplex())
    return replace(case, due=np.sqrt(case.due))


FAMILIES = [degenerate_vertex, single_point, huge_bounds, low_rank_rows, low_rank_quadratic, singular_sharpe]
