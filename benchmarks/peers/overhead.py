"""What a call from Python costs, on a problem so small that little else shows."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import ours
from benchmarks.peers.report import TOL, Effort, Row

OPTIMUM = 7 / 11  # at (3, 0), the best of the five vertices


def error(solution: Any) -> float:
    x, y = np.asarray(solution.x)
    value = (x + 2 * y + 4) / (7 * x / 3 + y + 4)
    return float(np.max([abs(value / OPTIMUM - 1), -x, -y, x - 3, y - 3, x + y - 4]))


def call_overhead(effort: Effort) -> Iterator[Row]:
    import fpqsm_jax as fp

    problem = fp.Problem(
        fp.LinearFractional(jnp.array([1.0, 2.0]), 4.0, jnp.array([7 / 3, 1.0]), 4.0),
        constraints=[fp.HalfSpace(jnp.ones(2), 4.0)],
        domain=fp.Box(0.0, 3.0),
    )
    x0, repeats = jnp.ones(2), 100 * effort.repeats
    compiled = jax.jit(lambda start: fp.solve(problem, start, tol=TOL))
    direct = ours.warm(lambda: fp.solve(problem, x0, tol=TOL, compiled=True), error, repeats)
    inside = ours.warm(lambda: compiled(x0), error, repeats)
    yield Row("2 variables, warm, from Python", direct, "the same inside `jax.jit`", inside, allowance=300e-6)
