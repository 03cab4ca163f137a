"""The paper's bounded case with its rows hidden behind a mapping."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import fpqsm_jax as fp


def averaged(rows: fp.Polyhedron) -> fp.FixedPoints:
    """The mean of the projections onto the half-spaces."""
    return fp.FixedPoints(lambda x: rows(x))


def composed(rows: fp.Polyhedron) -> fp.FixedPoints:
    """The projections onto the rows' slabs, one after another. Its Jacobian is not symmetric."""

    def project(x: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        normal, lower, upper = row
        height = normal @ x
        return x + (jnp.clip(height, lower, upper) - height) / (normal @ normal) * normal, None

    return fp.FixedPoints(lambda x: jax.lax.scan(project, x, (rows.matrix, rows.lower, rows.upper))[0])


HIDINGS = {"averaged": averaged, "composed": composed}


def hidden(problem: fp.Problem, how: str = "averaged") -> fp.Problem:
    return fp.Problem(problem.objective, [HIDINGS[how](*problem.constraints)], problem.domain, maximize=True)


def sparse_bounded(seed: int, n: int, per_row: int = 10) -> tuple[fp.Problem, np.ndarray]:
    """The bounded case with n rows of `per_row` entries each, and a start."""
    problem, starts = fp.paper.bounded(seed, n, 1)
    rng = np.random.default_rng([seed, n])
    places = np.repeat(np.arange(n), per_row), rng.integers(n, size=n * per_row)
    matrix = scipy.sparse.csr_array((rng.random(n * per_row), places), shape=(n, n))
    lengths, (low, high) = np.sqrt((matrix * matrix).sum(axis=1)), rng.random((2, n))
    rows = fp.Polyhedron(matrix, 25 * lengths * low, lengths * (100 - 25 * high))
    return fp.Problem(problem.objective, [rows], problem.domain, maximize=True), starts[0]


def errors(problem: fp.Problem, x: np.ndarray, optimum: float) -> tuple[float, float]:
    """The relative error of the value, and the distance to the farthest row over the size of x's entries."""
    x = np.asarray(x)
    return abs(float(problem.value(x)) / optimum - 1), float(problem.violation(x) / np.sqrt(np.mean(x * x)))
