"""Objectives made of roots, products, logarithms, eigenvalues and plateaus."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.optimize import lsq_linear

from benchmarks.families.case import Case
from benchmarks.families.objectives import CappedNorm, Quasiconvex, Ratio
from benchmarks.families.references import dinkelbach, homogeneous, membership, solve_convex
from benchmarks.families.sets import NONNEGATIVE, Box, HalfSpace, Polyhedron

CENTERED = Box(-1.0, 1.0)


def roots(rng: Generator, n: int = 8) -> Case:
    if rng.integers(2):
        # The root of a taxicab distance: kinked, and concave along every ray from the target.
        target = np.r_[rng.uniform(1.5, 3), rng.normal(size=n - 1)]
        distance = Quasiconvex(lambda x, xp: xp.sqrt(xp.abs(x - target).sum()))
        nearest = target.clip(-1, 1)
        return Case(
            distance, [], CENTERED, np.zeros(n), distance.value(nearest), nearest, False, None, target
        )
    # By Cauchy-Schwarz a spend s yields at most sqrt(k s), and sqrt(s) / (s + 1) peaks at s = 1.
    yields, prices, budget = rng.uniform(0.5, 2, n), rng.uniform(0.02, 0.3, n), rng.uniform(0.3, 2)
    f = Ratio(lambda x, xp: yields @ xp.sqrt(x), lambda x, xp: prices @ x + 1)
    k, spend = (yields**2 / prices).sum(), min(budget, 1.0)
    best = np.sqrt(k * spend) / (spend + 1), spend / k * (yields / prices) ** 2
    start = np.full(n, 0.1)
    return Case(f, [HalfSpace(prices, budget)], NONNEGATIVE, start, *best, True, 0 * start, -start)


def products(rng: Generator, n: int = 5) -> Case:
    start = np.full(n, 0.05)
    if rng.integers(2):
        # The largest volume splits the budget equally. Two zero sides make the gradient vanish.
        prices, budget = rng.uniform(0.3, 3, n), rng.uniform(1, 10)
        sides, flat = budget / (n * prices), start * (np.arange(n) > 1)
        volume = Quasiconvex(lambda x, xp: xp.prod(x))
        return Case(volume, [HalfSpace(prices, budget)], NONNEGATIVE, start, sides.prod(), sides, True, flat)
    # Nash bargaining: the product of three utilities that are positive on the domain.
    tastes, supply = rng.random((3, n)) ** 2, Polyhedron(rng.uniform(0.1, 1, (4, n)), -np.inf, 2.0)
    x = cp.Variable(n)
    log_best = solve_convex(
        cp.Maximize(cp.sum(cp.log(tastes @ x + 0.1))), membership([supply, NONNEGATIVE], x)
    )
    f = Quasiconvex(lambda x, xp: xp.prod(tastes @ x + 0.1))
    return Case(f, [supply], NONNEGATIVE, start, np.exp(log_best), x.value, True)


def logarithms(rng: Generator, n: int = 7) -> Case:
    if rng.integers(2):
        # An increasing function of a least-squares misfit has the same minimiser.
        design, data = rng.normal(size=(2 * n, n)), 4 * rng.normal(size=2 * n)
        loss = Quasiconvex(lambda x, xp: xp.log1p(((design @ x - data) ** 2).sum()))
        fit = lsq_linear(design, data, (-1, 1), method="bvls", tol=1e-14).x
        return Case(loss, [], CENTERED, np.zeros(n), loss.value(fit), fit)
    # Log utility per unit of cost; the numerator falls to minus infinity at the boundary.
    weights, prices = rng.uniform(0.5, 2, n), rng.uniform(0.2, 1, n)
    budget = HalfSpace(np.ones(n), n * rng.uniform(2, 5))
    x, start = cp.Variable(n), np.full(n, 1.5)
    best = dinkelbach(x, weights @ cp.log(x), prices @ x + 2, membership([budget], x), start, maximize=True)
    f = Ratio(lambda x, xp: weights @ xp.log(x), lambda x, xp: prices @ x + 2)
    return Case(f, [budget], NONNEGATIVE, start, *best, True, undefined_start=np.zeros(n))


def eigenvalue_ratio(rng: Generator, n: int = 4, order: int = 5) -> Case:
    """The condition number of an affine matrix. Extreme eigenvalues tend to coincide at the optimum."""
    terms = rng.normal(size=(n, order, order))
    terms += terms.transpose(0, 2, 1)
    terms /= n * np.linalg.norm(terms, 2, axis=(1, 2))[:, None, None]
    base = np.diag(rng.uniform(1.1, 1.7, order))  # the terms add at most 1, so it stays definite
    f = Ratio(
        lambda x, xp: xp.linalg.eigvalsh(base + xp.tensordot(x, terms, 1))[-1],
        lambda x, xp: xp.linalg.eigvalsh(base + xp.tensordot(x, terms, 1))[0],
    )
    (y, t, constraints), ceiling = homogeneous(n, [CENTERED]), cp.Variable()
    matrix = t * base + sum(y[i] * terms[i] for i in range(n))
    constraints += [matrix >> np.eye(order), matrix << ceiling * np.eye(order)]
    best = solve_convex(cp.Minimize(ceiling), constraints)
    return Case(f, [], CENTERED, np.zeros(n), best, y.value / t.value, undefined_start=np.full(n, 20.0))


def capped_norm(rng: Generator, n: int = 6) -> Case:
    """The start is on the plateau, and now and then so is the whole feasible set."""
    normal, distance = rng.normal(size=n), rng.uniform(0.5, 3)
    normal /= np.linalg.norm(normal)
    cap, nearest = distance * rng.uniform(0.8, 2.5), -distance * normal
    start = 6 * nearest + 0.5 * distance * rng.normal(size=n)
    return Case(CappedNorm(cap), [HalfSpace(normal, -distance)], None, start, min(distance, cap), nearest)


FAMILIES = [roots, products, logarithms, eigenvalue_ratio, capped_norm]
