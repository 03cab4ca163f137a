"""Feasible sets that are curved, or known only through a mapping."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh

from benchmarks.families import references
from benchmarks.families.case import Case
from benchmarks.families.objectives import LinearFractional, Ratio
from benchmarks.families.sets import (
    Affine,
    Ball,
    Box,
    FixedPoints,
    PositiveSemidefinite,
    SecondOrderCone,
    Set,
    Sublevel,
)


def positive_near(rng: Generator, center: np.ndarray, radius: float) -> LinearFractional:
    """A ratio whose two parts are both positive within `radius` of `center`."""
    p, q = rng.normal(size=(2, len(center)))
    p0, q0 = (rng.uniform(1.3, 3) * radius * np.linalg.norm(v) - v @ center for v in (p, q))
    return LinearFractional(p, p0, q, q0)


def sublevel(rng: Generator, n: int = 6) -> Case:
    """A quadratic over an affine function, within an ellipsoid and a log-sum-exp limit."""
    shape, target = (
        np.diag(rng.uniform(1, 3, n)) @ np.linalg.qr(rng.normal(size=(n, n)))[0],
        rng.normal(size=n),
    )
    slopes, q, level = rng.normal(size=(4, n)), rng.uniform(-0.3, 0.3, n), np.log(4) + rng.uniform(0.05, 0.4)
    sets = [
        Sublevel(lambda x, xp: ((shape @ x) ** 2).sum(), 1.0),
        Sublevel(lambda x, xp: xp.log(xp.exp(slopes @ x).sum()), level),
    ]
    x, start = cp.Variable(n), np.zeros(n)
    limits = [cp.norm(shape @ x) <= 1, cp.log_sum_exp(slopes @ x) <= level]
    best = references.dinkelbach(x, cp.sum_squares(x - target) + 1, q @ x + 1, limits, start)
    f = Ratio(lambda x, xp: ((x - target) ** 2).sum() + 1, lambda x, xp: q @ x + 1)
    return Case(f, sets, None, start, *best, undefined_start=-q / (q @ q))


def ball_and_cone(rng: Generator, n: int = 7) -> Case:
    center = np.r_[rng.uniform(-0.3, 0.3, n - 1), 1.0]
    radius = rng.uniform(0.8, 2)  # the larger balls hold the cone's tip
    f, ball, cone = positive_near(rng, center, radius), Ball(center, radius), SecondOrderCone()
    best = references.linear_fractional(f, [ball, cone])
    if rng.integers(2):
        return Case(f, [ball], cone, center, *best, boundary_start=np.zeros(n))
    return Case(f, [cone, ball], None, center, *best)


def semidefinite(rng: Generator, order: int = 3) -> Case:
    """The optimum is an extreme point v vᵀ, which makes it a generalised eigenvalue."""
    reward, cost = (root @ root.T for root in rng.normal(size=(2, order, order)))
    values, vectors = eigh(reward, cost + np.eye(order))
    v = vectors[:, -1] / np.linalg.norm(vectors[:, -1])
    return Case(
        Ratio(lambda x, xp: (reward * x).sum(), lambda x, xp: (cost * x).sum() + 1),
        [Sublevel(lambda x, xp: xp.trace(x), 1.0)],
        PositiveSemidefinite(),
        np.eye(order) / (2 * order),
        values[-1],
        np.outer(v, v),
        maximize=True,
        boundary_start=np.zeros((order, order)),
        undefined_start=-cost / (cost**2).sum(),
    )


def fixed_points(rng: Generator, n: int = 8) -> Case:
    center, half_widths = rng.uniform(-2, 2, n), rng.uniform(0.2, 0.6, n)
    f, box = positive_near(rng, center, 2.0), Box(center - half_widths, center + half_widths)
    if rng.integers(2):
        # Composed projections fix exactly the intersection of their sets.
        def into_box_then_ball(x: Any, xp: Any) -> Any:
            offset = xp.clip(x, box.lower, box.upper) - center
            return center + offset / xp.sqrt(xp.maximum(offset @ offset, 1.0))

        sets: list[Set] = [box, Ball(center, 1.0)]
        best = references.linear_fractional(f, sets)
        return Case(f, [FixedPoints(into_box_then_ball, sets)], None, center, *best)
    # A Landweber step fixes the solutions of a linear system, a set with no interior.
    matrix = rng.normal(size=(2, n))
    matrix /= np.linalg.norm(matrix, 2)
    rhs = matrix @ center
    landweber = FixedPoints(lambda x, xp: x - (matrix @ x - rhs) @ matrix, [Affine(matrix, rhs)])
    return Case(f, [landweber], box, center, *references.linear_fractional(f, [*landweber.fixes, box]))


FAMILIES = [sublevel, ball_and_cone, semidefinite, fixed_points]
