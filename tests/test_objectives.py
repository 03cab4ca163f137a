import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import fpqsm_jax as fp
from fpqsm_jax._core.logarithm import vector_log

P, Q = np.array([1.0, -2.0, 0.5]), np.array([0.5, 1.0, 2.0])
M = np.array([[1.0, 0.2, 0.1], [0.3, 1.0, 0.2], [0.1, 0.4, 1.0]])
COBB = fp.CobbDouglas(2, [0.2, 0.3, 0.5], Q, 1)

# The objective, whether it is maximised, and its value in NumPy.
OBJECTIVES = {
    "linear": (fp.LinearFractional(P, 1, Q, 2), False, lambda x: (P @ x + 1) / (Q @ x + 2)),
    "cobb_douglas": (COBB, True, lambda x: 2 * np.prod(x ** np.array([0.2, 0.3, 0.5])) / (Q @ x + 1)),
    "capped": (fp.CappedNorm(2), False, lambda x: min(np.linalg.norm(x), 2)),
    "convex_over_concave": (
        fp.Ratio(lambda x: x @ x + 1, lambda x: jnp.sqrt(Q @ x + 1)),
        False,
        lambda x: (x @ x + 1) / np.sqrt(Q @ x + 1),
    ),
    "sharpe": (
        fp.Ratio(lambda x: Q @ x, lambda x: jnp.linalg.norm(M @ x) + 1),
        True,
        lambda x: Q @ x / (np.linalg.norm(M @ x) + 1),
    ),
    "worst_max": (fp.WorstRatio(lambda x: x, lambda x: M @ x + 1), True, lambda x: min(x / (M @ x + 1))),
    "worst_min": (fp.WorstRatio(lambda x: x, lambda x: M @ x + 1), False, lambda x: max(x / (M @ x + 1))),
    "cube": (fp.Quasiconvex(lambda x: (P @ x) ** 3), False, lambda x: (P @ x) ** 3),
    "oracle": (fp.Quasiconvex(lambda x: jnp.ceil(Q @ x), lambda x: Q), True, lambda x: np.ceil(Q @ x)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_values_and_quasi_subgradients(name):
    objective, maximize, reference = OBJECTIVES[name]
    problem, rng = fp.Problem(objective, maximize=maximize), np.random.default_rng(0)
    x = 3 * rng.random((300, 3)) * (rng.random((300, 3)) > 0.15)  # some on the boundary
    values, g = jax.jit(jax.vmap(lambda x: (problem.value(x), problem.subgradient(x))))(x)
    close(values, [reference(point) for point in x], 1e-13)
    level = np.asarray(values) * (-1 if maximize else 1)
    better = level[None, :] < level[:, None] - 1e-12
    slopes = np.einsum("ik,ijk->ij", g, x[None] - x[:, None])
    assert better.sum() > 1000
    assert slopes[better].max() <= 1e-12
    close(np.linalg.norm(g, axis=1)[better.any(axis=1)], 1, 1e-12)


HIDDEN_NAN = lambda x: jnp.where(x[0] > 0, jnp.sqrt(x[0]), x[0])


@pytest.mark.parametrize(
    ("objective", "maximize", "x", "direction"),
    [
        (COBB, True, [0, 1, 1], [-1, 0, 0]),
        (fp.CappedNorm(1), False, [3, 4], [0.6, 0.8]),
        (fp.Quasiconvex(lambda x: x[0] ** 3), False, [0], [1]),
        (fp.Quasiconvex(HIDDEN_NAN), False, [-1], [1]),
        (fp.Ratio(lambda x: jnp.linalg.norm(x) - 1, lambda x: x[0] + 1), False, [0, 0], [1, 0]),
        (fp.Ratio(lambda x: jnp.sqrt(x[0]), lambda x: x[1] + 1), True, [0, 1], [-1, 0]),
        (fp.Ratio(lambda x: x[0], lambda x: x[1]), False, [1, -1], [0, -1]),
        (fp.LinearFractional([1, 0], 0, [0, 1], 0), True, [1, 0], [0, -1]),
        (fp.Ratio(lambda x: x[0], lambda x: jnp.linalg.norm(x)), True, [-1, 2], [-1, 0]),
    ],
)
def test_directions_at_awkward_points(objective, maximize, x, direction):
    problem = fp.Problem(objective, maximize=maximize)
    close(jax.jit(lambda x: problem.subgradient(x))(np.array(x, float)), direction, 1e-9)


def test_cobb_douglas_does_not_underflow():
    value = fp.CobbDouglas(1, np.full(2000, 1 / 2000), 0, 1)(np.full(2000, 1e-200))
    close(value, 1e-200, 1e-10)


def test_vector_log_matches_numpy():
    x = np.r_[10 ** np.random.default_rng(0).uniform(-300, 300, 5000), np.linspace(0.5, 2, 5000)]
    np.testing.assert_allclose(jax.jit(vector_log)(x), np.log(x), rtol=1e-15)
