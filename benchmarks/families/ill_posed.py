"""Problems whose right answer is a status. Each holds its proof by construction."""

import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.linear import CUBE, N, polytope, ratio
from benchmarks.families.objectives import LinearFractional, Ratio
from benchmarks.families.sets import NONNEGATIVE, Ball, HalfSpace, Polyhedron, UnitSimplex


def infeasible(rng: Generator) -> Case:
    rows, inside = polytope(rng)
    f, gap = ratio(rng, inside), 10 ** rng.uniform(-2, 0)
    if rng.integers(2):
        # A Farkas certificate: this demands more of a mix of three rows than they allow.
        mix = rng.uniform(0.5, 1.5, 3)
        demand = HalfSpace(-mix @ rows.matrix[:3], -mix @ rows.upper[:3] - gap)
        return Case(f, [rows, demand], CUBE, inside, "INFEASIBLE")
    step = rng.normal(size=N)
    apart = inside + (1 + gap) * step / np.linalg.norm(step)
    return Case(f, [Ball(inside, 0.5), Ball(apart, 0.5)], CUBE, inside, "INFEASIBLE")


def unbounded(rng: Generator, n: int = 8, m: int = 10) -> Case:
    """Along one feasible ray the numerator improves while the denominator stays the same."""
    ray = rng.uniform(0.5, 1.5, n) * (rng.permutation(n) < 3)
    matrix, inside = rng.normal(size=(m, n)), rng.uniform(0.5, 2, n)
    matrix *= -np.sign(matrix @ ray)[:, None]
    rows = Polyhedron(matrix, -np.inf, matrix @ inside + rng.uniform(0.2, 2, m))
    maximize, p = bool(rng.integers(2)), rng.normal(size=n)
    p += (rng.uniform(0.5, 2) - p @ ray) * ray / (ray @ ray)
    f = LinearFractional(p if maximize else -p, 1.0, rng.uniform(0.1, 1, n) * (ray == 0), 1.0)
    return Case(f, [rows], NONNEGATIVE, inside, "UNBOUNDED", maximize=maximize)


def denominator_changes_sign(rng: Generator) -> Case:
    """The denominator is zero at a point strictly inside the feasible set."""
    (rows, inside), p, q = polytope(rng), rng.uniform(0.1, 1, N), rng.normal(size=N)
    f = LinearFractional(p, 1.0, q, -q @ inside)
    start = inside + rng.choice([-0.01, 0.01]) * q
    maximize = bool(rng.integers(2))
    return Case(f, [rows], CUBE, start, "NOT_QUASICONVEX", maximize=maximize, undefined_start=inside)


def numerator_wrong_sign(rng: Generator, n: int = 8) -> Case:
    """A loss over a norm: a larger norm now helps, so separate vertices are local maxima."""
    losses, factor = rng.uniform(0.2, 1, n), np.eye(n) + 0.2 * rng.normal(size=(n, n))
    f = Ratio(lambda x, xp: -losses @ x, lambda x, xp: xp.linalg.norm(factor @ x))
    start = rng.dirichlet(np.ones(n))
    return Case(f, [UnitSimplex()], None, start, "NOT_QUASICONVEX", None, True, np.eye(n)[0], np.zeros(n))


FAMILIES = [infeasible, unbounded, denominator_changes_sign, numerator_wrong_sign]
