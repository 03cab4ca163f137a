"""Linear-fractional programs, and the degeneracies that their constraints come with."""

import numpy as np
from numpy.random import Generator

from benchmarks.families import references
from benchmarks.families.case import Case
from benchmarks.families.objectives import LinearFractional
from benchmarks.families.sets import Affine, Box, Polyhedron, Set

N, M = 12, 18
CUBE = Box(0.0, 4.0)


def polytope(rng: Generator) -> tuple[Polyhedron, np.ndarray]:
    """Random rows, a third of them two-sided, and a point strictly inside."""
    matrix, inside = rng.normal(size=(M, N)), rng.uniform(1, 3, N)
    lower = np.where(np.arange(M) % 3 == 0, matrix @ inside - rng.uniform(0.2, 2, M), -np.inf)
    return Polyhedron(matrix, lower, matrix @ inside + rng.uniform(0.2, 2, M)), inside


def ratio(rng: Generator, inside: np.ndarray, maximize: bool = False) -> LinearFractional:
    """The numerator keeps either sign or crosses zero, but the optimum stays clear of zero."""
    p = rng.normal(size=N)
    at_inside = rng.choice([-50.0, 50.0, 1.0 if maximize else -1.0])
    return LinearFractional(p, at_inside - p @ inside, rng.uniform(0.1, 1, N), rng.uniform(0.5, 2))


def pole(f: LinearFractional) -> np.ndarray:
    return -f.q0 * f.q / (f.q @ f.q)


def program(rng: Generator, constraints: list[Set], inside: np.ndarray, domain: Box = CUBE) -> Case:
    maximize = bool(rng.integers(2))
    f = ratio(rng, inside, maximize)
    best = references.linear_fractional(f, [*constraints, domain], maximize)
    return Case(f, constraints, domain, inside, *best, maximize, undefined_start=pole(f))


def linear_fractional(rng: Generator) -> Case:
    rows, inside = polytope(rng)
    return program(rng, [rows], inside)


def linear_equalities(rng: Generator) -> Case:
    """Three equalities, and two variables fixed by their bounds."""
    (rows, inside), balance = polytope(rng), rng.normal(size=(3, N))
    fixed = rng.permutation(N) < 2
    domain = Box(np.where(fixed, inside, CUBE.lower), np.where(fixed, inside, CUBE.upper))
    return program(rng, [rows, Affine(balance, balance @ inside)], inside, domain)


def linear_redundant(rng: Generator) -> Case:
    """Repeated rows, sums of rows that are tight with them, zero rows and dependent equalities."""
    (rows, inside), balance = polytope(rng), rng.normal(size=(2, N))
    each = np.eye(M)
    mix = np.vstack([each, each[:6], 3 * each[6:8], each[8:12] + each[12:16], np.zeros((2, M))])
    upper = mix @ rows.upper
    upper[-1] = 1.0  # leaves both 0 ≤ 0 and 0 ≤ 1
    balance = np.vstack([balance, balance[0], balance[0] - 2 * balance[1]])
    sets: list[Set] = [Polyhedron(mix @ rows.matrix, -np.inf, upper), Affine(balance, balance @ inside)]
    return program(rng, sets, inside)


def linear_no_interior(rng: Generator) -> Case:
    """Inequalities whose normals sum to zero hold with equality, though none of them says so."""
    rows, inside = polytope(rng)
    # Small integers and eighths multiply exactly, so rounding cannot empty the set as drawn.
    a, b, c = rng.integers(-4, 5, (3, N)).astype(float)
    inside = np.round(8 * inside) / 8
    pinch = np.array([a, -a, b, c, -b - c])
    upper = np.r_[np.maximum(rows.upper, rows.matrix @ inside + 0.2), pinch @ inside]
    return program(rng, [Polyhedron(np.vstack([rows.matrix, pinch]), -np.inf, upper)], inside)


def level_face(rng: Generator, level: float) -> Case:
    """f = level + slack / denominator, so the whole face where one row is tight is optimal."""
    (rows, inside), normal, q = polytope(rng), rng.normal(size=N), rng.uniform(0.1, 1, N)
    f = LinearFractional(level * q - normal, level + normal @ inside, q, 1.0)
    face = Polyhedron(
        np.vstack([rows.matrix, normal]), np.r_[rows.lower, -np.inf], np.r_[rows.upper, normal @ inside]
    )
    return Case(f, [face], CUBE, inside - 0.01 * normal, level, inside, undefined_start=pole(f))


def linear_non_unique(rng: Generator) -> Case:
    return level_face(rng, rng.choice([-1, 1]) * rng.uniform(0.5, 3))


def linear_zero_optimum(rng: Generator) -> Case:
    if rng.integers(2):
        return level_face(rng, 0.0)
    rows, inside = polytope(rng)
    f = ratio(rng, inside)
    # Subtracting the optimal level times the denominator moves the optimum, a vertex, to zero.
    level, vertex = references.linear_fractional(f, [rows, CUBE])
    f = LinearFractional(f.p - level * f.q, f.p0 - level * f.q0, f.q, f.q0)
    return Case(f, [rows], CUBE, inside, 0.0, vertex, undefined_start=pole(f))


def linear_one_variable(rng: Generator) -> Case:
    """A monotone function on an interval, one end of which is a bound and the other a row."""
    ends, slope = np.cumsum(rng.uniform(0.2, 3, 2)), rng.uniform(0.5, 2, (1, 1))
    f = LinearFractional(rng.uniform(0.1, 3, 1), rng.uniform(0.1, 3), rng.uniform(0.1, 3, 1), 1.0)
    best = min(ends[:, None], key=f.value)
    row = Polyhedron(slope, -np.inf, slope[0] * ends[1])
    middle = ends.mean(keepdims=True)
    return Case(f, [row], Box(ends[0], np.inf), middle, f.value(best), best, undefined_start=pole(f))


FAMILIES = [
    linear_fractional,
    linear_equalities,
    linear_redundant,
    linear_no_interior,
    linear_non_unique,
    linear_zero_optimum,
    linear_one_variable,
]
