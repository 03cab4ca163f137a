"""Production efficiency: Cobb-Douglas and data envelopment analysis."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.families.case import Case
from benchmarks.families.objectives import CobbDouglas, LinearFractional
from benchmarks.families.references import homogeneous, solve_convex
from benchmarks.families.sets import NONNEGATIVE, Box, LeastViolation, Polyhedron, Set

CAPACITY = Box(0.0, 10.0)


def firm(rng: Generator, n: int) -> CobbDouglas:
    exponents = rng.dirichlet(np.full(n, 3.0))
    return CobbDouglas(rng.uniform(1, 10), exponents, rng.uniform(0.2, 5, n), rng.uniform(1, 20))


def most_efficient(f: CobbDouglas, sets: list[Set]) -> tuple[float, np.ndarray]:
    y, t, constraints = homogeneous(len(f.costs), sets)
    spend = 5 * f.costs.sum()
    constraints.append(f.costs @ y + f.fixed_cost * t == spend)
    log_output = solve_convex(cp.Maximize(f.exponents @ cp.log(y)), constraints)
    return f.scale * np.exp(log_output) / spend, y.value / t.value


def cobb_douglas(rng: Generator, n: int = 24, m: int = 30) -> Case:
    f, plan = firm(rng, n), rng.uniform(1, 8, n)
    usage = rng.random((m, n)) * (rng.random((m, n)) < 0.5)
    limits = Polyhedron(
        usage, usage @ plan * rng.uniform(0.5, 0.98, m), usage @ plan * rng.uniform(1.02, 1.5, m)
    )
    best = most_efficient(f, [limits, CAPACITY])
    idle = plan * (np.arange(n) % 3 > 0)
    return Case(f, [limits], CAPACITY, plan, *best, True, boundary_start=idle, undefined_start=-plan)


def cobb_douglas_unattained(rng: Generator, n: int = 16, m: int = 10) -> Case:
    """With minimum usages only, growing dilutes the fixed cost for ever; AM-GM gives the supremum."""
    f, plan, usage = firm(rng, n), rng.uniform(1, 8, n), rng.random((m, n))
    limits = Polyhedron(usage, usage @ plan * rng.uniform(0.3, 1, m), np.inf)
    ray = f.exponents / f.costs
    supremum = f.scale * np.exp(f.exponents @ np.log(ray))
    return Case(f, [limits], NONNEGATIVE, plan, supremum, 1e14 * ray, True, undefined_start=np.zeros(n) - 1)


def cobb_douglas_conflict(rng: Generator, n: int = 14, m: int = 6) -> Case:
    """Crossed limits pull equally both ways, so their rows settle halfway, where `plan` puts them."""
    f, plan, usage = firm(rng, n), rng.uniform(2, 7, n), rng.random((m, n))
    used = usage @ plan
    room = used * rng.uniform(0.03, 0.25, m)
    room[rng.choice(m, 2, replace=False)] *= -1
    compromise = Polyhedron(usage, used - room.clip(0), used + room.clip(0))
    limits = LeastViolation(Polyhedron(usage, used - room, used + room), CAPACITY, compromise)
    best = most_efficient(f, [compromise, CAPACITY])
    return Case(f, [limits], CAPACITY, rng.uniform(1, 9, n), *best, True, boundary_start=np.zeros(n))


def dea(rng: Generator, units: int = 40, n_in: int = 4, n_out: int = 3) -> Case:
    """The CCR score of the first unit. The feasible weights are a cone with 0/0 at its tip."""
    inputs = rng.lognormal(0, 0.4, (units, n_in))
    outputs = inputs @ rng.random((n_in, n_out)) * rng.uniform(0.4, 1, (units, n_out))
    f = LinearFractional(np.r_[np.zeros(n_in), outputs[0]], 0.0, np.r_[inputs[0], np.zeros(n_out)], 0.0)
    no_unit_above_one = Polyhedron(np.hstack([-inputs, outputs]), -np.inf, 0.0)
    w = cp.Variable(n_in + n_out, nonneg=True)
    score = solve_convex(cp.Maximize(f.p @ w), [f.q @ w == 1, no_unit_above_one.matrix @ w <= 0])
    start = np.r_[np.ones(n_in), np.full(n_out, 0.1)]
    return Case(
        f,
        [no_unit_above_one],
        NONNEGATIVE,
        start,
        score,
        w.value,
        True,
        undefined_start=0 * start,
        length=0.0,
    )


FAMILIES = [cobb_douglas, cobb_douglas_unattained, cobb_douglas_conflict, dea]
