"""Power control, approximation and computer vision."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.objectives import Ratio, WorstRatio
from benchmarks.families.references import dinkelbach, membership
from benchmarks.families.sets import NONNEGATIVE, Box, HalfSpace, Polyhedron


def max_min_sinr(rng: Generator, links: int = 8) -> Case:
    """Each link has its own power limit. Bisect on the SINR that all links can share."""
    gain, noise, limit = rng.uniform(0.5, 2, links), rng.uniform(0.02, 0.3, links), rng.uniform(1, 3, links)
    leak = rng.exponential(0.04, (links, links))
    np.fill_diagonal(leak, 0)
    low, high, best = 0.0, float((gain * limit / noise).min()), 0 * limit
    for _ in range(60):
        target = (low + high) / 2
        power = np.linalg.solve(np.diag(gain / target) - leak, noise)
        if (power > 0).all() and (power <= limit).all():
            low, best = target, power.astype(float)
        else:
            high = target
    f = WorstRatio(lambda p, xp: gain * p, lambda p, xp: noise + leak @ p)
    return Case(f, [], Box(0.0, limit), limit / 2, low, best, True, 0 * limit, undefined_start=-3 * limit)


def energy_efficiency(rng: Generator, channels: int = 24) -> Case:
    """Bits per joule. Each Dinkelbach step is water-filling, capped at the budget's water level."""
    floors, idle = 1 / rng.gamma(2, 3, channels), np.full(channels, rng.uniform(0.02, 0.25))
    budget = rng.uniform(0.5, 5)
    f = Ratio(lambda p, xp: xp.log1p(p / floors).sum(), lambda p, xp: (p + idle).sum())
    highest = ((budget + np.cumsum(np.sort(floors))) / np.arange(1, channels + 1)).min()
    best = start = np.full(channels, budget / (2 * channels))
    for _ in range(50):
        best = (min(1 / f.value(best), highest) - floors).clip(0)
    spend = HalfSpace(np.ones(channels), budget)
    return Case(f, [spend], NONNEGATIVE, start, f.value(best), best, True, 0 * start, -2 * floors)


def rational_fit(rng: Generator, points: int = 41) -> Case:
    """A quadratic over a quadratic, fitted in the maximum norm to a smooth curve with noise."""
    t = np.linspace(-1, 1, points)
    curve = np.log(rng.uniform(1.2, 2) + t) + np.sin(rng.uniform(1, 3) * t) + 0.01 * rng.normal(size=points)
    top = np.c_[np.vander(t, 3), np.zeros((points, 2))]
    bottom = np.c_[np.zeros((points, 3)), t**2, t]  # plus a constant term of 1
    misfit = top - curve[:, None] * bottom
    no_poles = Polyhedron(bottom, -0.9, 9.0)
    f = WorstRatio(lambda c, xp: xp.abs(misfit @ c - curve), lambda c, xp: bottom @ c + 1)
    c, start = cp.Variable(5), np.zeros(5)
    best = dinkelbach(c, cp.abs(misfit @ c - curve), bottom @ c + 1, membership([no_poles], c), start)
    return Case(f, [no_poles], None, start, *best, undefined_start=np.array([0, 0, 1, 0, 1.0]))


def triangulation(rng: Generator, views: int = 6) -> Case:
    """Cameras on a sphere face the origin; minimise the largest reprojection error."""
    frames = np.linalg.qr(rng.normal(size=(views, 3, 3)))[0]
    axes, distance = frames[:, 2], rng.uniform(4, 8, views)
    point = rng.uniform(-1, 1, 3)
    image = frames[:, :2] @ point / (axes @ point + distance)[:, None] + 0.03 * rng.normal(size=(views, 2))
    matrix, offset = frames[:, :2] - image[:, :, None] * axes[:, None], image * distance[:, None]
    in_front = Polyhedron(axes, 1 - distance, np.inf)
    f = WorstRatio(
        lambda x, xp: xp.linalg.norm(matrix @ x - offset, axis=1), lambda x, xp: axes @ x + distance
    )
    x, start = cp.Variable(3), np.zeros(3)
    errors = cp.norm(cp.vstack([matrix[:, k] @ x - offset[:, k] for k in range(2)]), axis=0)
    best = dinkelbach(x, errors, axes @ x + distance, membership([in_front], x), start)
    return Case(f, [in_front], None, start, *best, undefined_start=-distance[0] * axes[0])


FAMILIES = [max_min_sinr, energy_efficiency, rational_fit, triangulation]
