"""Problems whose matrix reaches the solver in SciPy's sparse form. A family has a fixed count of entries."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.families import references
from benchmarks.families.case import Case
from benchmarks.families.degenerate import optimal_at
from benchmarks.families.objectives import LinearFractional
from benchmarks.families.sets import NONNEGATIVE, Box, SparsePolyhedron

PER_ROW = 4


def scattered(rng: Generator, m: int, n: int) -> np.ndarray:
    """Entries of either sign, from 1/8 to 8. They are powers of two, so sums of integers are exact."""
    entries = rng.choice([-1.0, 1.0], (m, n)) * 2.0 ** rng.integers(-3, 4, (m, n))
    return entries * rng.permuted(np.tile(np.arange(n) < PER_ROW, (m, 1)), axis=1)


def sparse_program(rng: Generator, n: int = 60, m: int = 45) -> Case:
    """Equalities, ranges and one-sided rows, on free, fixed, boxed and nonnegative variables."""
    matrix, kind = scattered(rng, m, n), rng.permutation(n) % 10
    free, fixed, boxed = kind == 0, kind == 1, kind > 6
    best = rng.integers(1, 4, n) * (free | (rng.random(n) < 0.5)).astype(float)
    domain = Box(np.select([free, fixed], [-np.inf, best]), np.select([fixed, boxed], [best, 4.0], np.inf))
    used, (equal, tight, ranged) = matrix @ best, (np.arange(m) % 4 == k for k in range(3))
    lower = np.select([equal, ranged], [used, used - 1], -np.inf)
    rows = SparsePolyhedron(matrix, lower, used + ~(equal | tight) * rng.uniform(0.2, 2, m))
    multipliers = equal * rng.normal(size=m) + tight * rng.random(m) * (rng.random(m) < 0.7)
    pull = 0.2 * multipliers @ matrix - (best == 0) * rng.random(n) * (rng.random(n) < 0.7)
    f = optimal_at(rng, best, pull, ~free * rng.uniform(0.02, 0.2, n))
    return Case(f, [rows], domain, np.ones(n), f.value(best), best, boundary_start=np.zeros(n))


def sparse_infeasible(rng: Generator, n: int = 60, m: int = 45) -> Case:
    """A last row asks a little more of the sum of two rows than they allow."""
    case = sparse_program(rng, n, m)
    rows, matrix = case.constraints[0], case.constraints[0].matrix.copy()
    while (matrix[0] * matrix[1]).any():  # the sum is to have the same count of entries in every draw
        matrix[1] = np.roll(matrix[1], 1)
    demand = rows.upper[:2].sum() + 10 ** rng.uniform(-1, 1)
    limits = np.r_[rows.lower, demand], np.r_[rows.upper, np.inf]
    conflict = SparsePolyhedron(np.vstack([matrix, matrix[:2].sum(axis=0)]), *limits)
    return replace(case, constraints=[conflict], due="INFEASIBLE", witness=None)


def transport(rng: Generator, sources: int = 6, sinks: int = 8) -> Case:
    """Cost over profit. The balances are dependent, and small whole supplies make vertices degenerate."""
    plan = rng.integers(0, 3, sources * sinks).astype(float)
    matrix = np.vstack([np.kron(np.eye(sources), np.ones(sinks)), np.kron(np.ones(sources), np.eye(sinks))])
    balances = SparsePolyhedron(matrix, matrix @ plan, matrix @ plan)
    cost, profit = rng.integers(1, 6, (2, len(plan))).astype(float)
    f = LinearFractional(cost, 10.0, profit, 1.0)
    best = references.linear_fractional(f, [balances, NONNEGATIVE])
    return Case(f, [balances], NONNEGATIVE, plan, *best, boundary_start=0 * plan)


def flux_yield(rng: Generator, nodes: int = 24, arcs: int = 56) -> Case:
    """Output per unit of uptake in a steady network, as in metabolism. Dead ends force fluxes to zero."""
    ring = nodes - 4  # the other nodes are only ever entered
    tails = np.r_[np.arange(ring), rng.integers(ring, size=arcs - ring)]
    heads = np.r_[np.arange(1, ring + 1) % ring, (tails[ring:] + rng.integers(1, nodes, arcs - ring)) % nodes]
    steady = SparsePolyhedron(np.eye(nodes)[:, heads] - np.eye(nodes)[:, tails], 0.0, 0.0)
    uptake, reversible = np.eye(arcs)[0], (rng.random(arcs) < 0.3) & (heads < ring) & (np.arange(arcs) > 0)
    domain = Box(uptake - 10.0 * reversible, rng.choice([2.0, 5.0, 10.0], arcs))
    f = LinearFractional(rng.uniform(0.5, 2) * np.eye(arcs)[ring // 2], 0.0, uptake, 0.0)
    best = references.linear_fractional(f, [steady, domain], maximize=True)
    return Case(f, [steady], domain, 1.0 * (np.arange(arcs) < ring), *best, True, None, np.zeros(arcs))


FAMILIES = [sparse_program, sparse_infeasible, transport, flux_yield]
