import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import close
from scipy.optimize import minimize

import fpqsm_jax as fp

rng = np.random.default_rng(0)
A, C = rng.normal(size=(3, 4)), np.array([0.3, -0.2, 0.1, 0.4])
TWICE = np.vstack([A[:2], 1e6 * A[:1]])
ball, box = fp.Ball(C, 1.5), fp.Box(-1, [1, np.inf, 0.5, 2])
ball_excess = lambda x: np.linalg.norm(x - C) - 1.5
box_excess = lambda x: np.max(np.r_[-1 - x, x - [1, np.inf, 0.5, 2]])
both_excess = lambda x: max(ball_excess(x), box_excess(x))
psd_excess = lambda x: max(-np.linalg.eigvalsh(x)[0], np.abs(x - x.T).max())

# The set, how far a point is outside it, and the strongest property that its mapping claims.
SETS = {
    "box": (box, box_excess, "projection"),
    "ball": (ball, ball_excess, "projection"),
    "l1": (fp.L1Ball(C, 2), lambda x: np.abs(x - C).sum() - 2, "projection"),
    "simplex": (fp.Simplex(2), lambda x: max(-x.min(), abs(x.sum() - 2)), "projection"),
    "half_space": (fp.HalfSpace(A[0], 0.2), lambda x: A[0] @ x - 0.2, "projection"),
    "affine": (fp.Affine(TWICE, TWICE @ C), lambda x: np.abs(A[:2] @ (x - C)).max(), "projection"),
    "cone": (fp.SecondOrderCone(), lambda x: np.linalg.norm(x[:-1]) - x[-1], "projection"),
    "semidefinite": (fp.PositiveSemidefinite(), psd_excess, "projection"),
    "polyhedron": (fp.Polyhedron(A, -1, 1), lambda x: np.abs(A @ x).max() - 1, "firm"),
    "sublevel": (fp.Sublevel(lambda x: jnp.sum(x**4), 2), lambda x: np.sum(x**4) - 2, "quasi"),
    "fixed_points": (fp.FixedPoints(lambda x: x[::-1]), lambda x: np.abs(x - x[::-1]).max(), "nonexpansive"),
    "least_violation": (fp.LeastViolation([ball], within=box), both_excess, "firm"),
    "average": (fp.average(ball, box, weights=[1, 3]), both_excess, "firm"),
    "compose": (fp.compose(ball, box), both_excess, "nonexpansive"),
    "firm_up": (fp.firm_up(fp.FixedPoints(lambda x: -x)), lambda x: np.abs(x).max(), "firm"),
}


@pytest.mark.parametrize("name", SETS)
def test_fixed_points_and_nonexpansiveness(name):
    member, excess, kind = SETS[name]
    shape = (2, 2) if name == "semidefinite" else (4,)
    x, y = np.random.default_rng(1).normal(size=(2, 200, *shape)) * 2
    T = jax.jit(jax.vmap(member))
    tx, ty, z = np.asarray(T(x)), np.asarray(T(y)), y
    for _ in range(3000 if kind != "projection" else 1):
        z = (z + np.asarray(T(z))) / 2 if kind != "projection" else ty
    inner = lambda a, b: (a * b).reshape(len(a), -1).sum(axis=1)

    assert max(map(excess, z)) < 1e-9
    close(T(z), z, 1e-9)
    outside = np.array([excess(point) > 1e-9 for point in x])
    assert outside.any()
    np.testing.assert_array_equal(inner(tx - x, tx - x) > 1e-22, outside)
    assert (inner(tx - z, tx - z) <= inner(x - z, x - z) + 1e-8).all()
    if kind != "quasi":
        assert (inner(tx - ty, tx - ty) <= inner(x - y, x - y) + 1e-10).all()
    if kind in ("firm", "projection"):
        assert (inner(tx - ty, tx - ty) <= inner(tx - ty, x - y) + 1e-10).all()
    if kind == "projection":
        assert (inner(x - tx, z - tx) <= 1e-10).all()


@pytest.mark.parametrize("size", [5, 50])
def test_simplex_and_l1_ball_match_optax(size):
    x = np.random.default_rng(size).normal(size=size)
    close(jax.jit(fp.Simplex(2).__call__)(x), jax.jit(optax.projections.projection_simplex)(x, 2.0), 1e-13)
    close(fp.L1Ball(0, 2)(x), jax.jit(optax.projections.projection_l1_ball)(x, 2.0), 1e-13)


def test_polyhedron_is_the_mean_of_its_half_spaces_even_when_limits_cross():
    lower, upper, x = np.array([2, -np.inf, -1]), np.array([-2, 0, 1]), 0.1 * C
    halves = [fp.HalfSpace(s * a, s * b) for s, ends in ((-1, lower), (1, upper)) for a, b in zip(A, ends)]
    close(fp.Polyhedron(A, lower, upper)(x), np.mean([half(x) for half in halves], axis=0), 1e-14)


def test_least_violation_fixes_the_weighted_compromise():
    sets, weights = [fp.Ball([0, 0], 1), fp.Ball([5, 1], 1), fp.HalfSpace([0, -1], -4)], [1, 2, 3]
    T, x = fp.LeastViolation(sets, weights, fp.Box(0, 2)), np.zeros(2)
    for _ in range(300):
        x = T(x)
    distances = lambda y: [np.hypot(*y) - 1, np.hypot(*(y - [5, 1])) - 1, 4 - y[1]]
    penalty = lambda y: weights @ np.maximum(distances(y), 0) ** 2
    close(x, minimize(penalty, [1, 1], bounds=[(0, 2)] * 2, tol=1e-14).x, 1e-6)


@pytest.mark.parametrize(
    ("member", "image"),
    [
        (fp.HalfSpace(np.zeros(4), 0), C),
        (fp.HalfSpace(A[0], np.inf), C),
        (fp.Polyhedron(np.zeros((2, 4)), -1, np.inf), C),
        (fp.Polyhedron(np.zeros((0, 4))), C),
        (fp.Ball(0, np.inf), C),
        (fp.L1Ball(0, np.inf), C),
        (fp.Ball(C, 0), C),
        (fp.L1Ball(0, 0), 0 * C),
        (fp.Simplex(0), 0 * C),
    ],
)
def test_degenerate_sets_are_ordinary(member, image):
    close(member(C), image, 1e-15)
    assert np.isfinite(jax.jit(jax.jacrev(member))(C)).all()


def test_points_may_be_pytrees():
    image = fp.Ball(0, 1)({"a": np.array([3.0]), "b": np.array([[0.0, 4.0]])})
    close(image["a"], [0.6], 1e-15)
    close(image["b"], [[0, 0.8]], 1e-15)
