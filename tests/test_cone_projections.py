"""The projections behind derivatives through exponential and power cones, on points with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fpqsm_jax.conic.cones import Cones, Exponential, Power

COUNT = 400
# Each cone's exponent, and the widest log(u/v) that is tried. Beyond it a power's frame turns no more.
KINDS = {"exp": (None, 600), "cube": (1 / 3, 90), "three halves": (2 / 3, 90), "tenth": (0.1, 250)}


def frame(exponent, log_ratio, units):
    u, v = np.exp(log_ratio / 2), np.exp(-log_ratio / 2)
    if exponent is None:
        ray, normal = [-v * log_ratio, u, v], [u, v, (log_ratio - 1) * u]
    else:
        height = u**exponent * v ** (1 - exponent)
        ray, normal = [-height, u, v], [1 / height, exponent / u, (1 - exponent) / v]
    return [part / np.hypot.reduce(part) for part in (np.array(ray) / units, np.array(normal) * units)]


def drawn(kind):
    """The cone, v, the units, a slack that is as rough as an interior point's, and the answer."""
    (exponent, widest), rng = KINDS[kind], np.random.default_rng(0)
    log_ratio = np.sinh(np.arcsinh(widest) * rng.uniform(-1, 1, COUNT))
    units, (price, length) = np.exp(rng.normal(size=(3, COUNT))), 10 ** rng.uniform(-3, 0, (2, COUNT))
    ray, normal = frame(exponent, log_ratio, units)
    near = length * ray * units * np.exp(1e-3 * rng.normal(size=(3, COUNT))) + 1e-9
    cone = Exponential((3, COUNT), 0) if exponent is None else Power((3, COUNT), 0, np.full(COUNT, exponent))
    return cone, price * normal - length * ray, units, near, price * normal


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_projection_is_right_far_along_the_boundary(kind, x64):
    cone, *given, due = drawn(kind)
    with jax.enable_x64(x64):
        cone, v, units, near = jax.tree.map(jnp.asarray, (cone, *given))
        found, pull = jax.vjp(lambda v: cone.projection(v, units, near), v)
        assert np.isfinite(pull(jnp.ones_like(v))[0]).all()
    np.testing.assert_allclose(found, due, atol=1e-11 if x64 else 1e-5)


@pytest.mark.parametrize("kind", ["exp", "cube"])
def test_the_weights_invert_the_projections_derivative_in_every_region(kind):
    cone, v, units, near, _ = drawn(kind)
    v[:, ::4] = np.abs(v[:, ::4]) * [[-1], [-1], [1]]  # over a face
    v[:, 1::8], v[:, 5::8] = [[0.1], [9], [9]] * units[:, 1::8], -1 / units[:, 5::8]  # the apex; no force
    near[:, 5::8], weights = 1, cone.stiffness(v, units, near, 1e-7)
    weights, axes = weights._replace(diagonal=weights.diagonal.ravel()), np.eye(3)[..., None] + 0 * v
    weigh = lambda axis: Cones(0, (cone,)).weigh(weights, (axis * units).ravel()).reshape(v.shape) * units
    stiffness = np.array([weigh(axis) for axis in axes]).T
    slope = jax.linearize(lambda v: cone.projection(v, units, near), v)[1]
    due = np.array([slope(axis) for axis in axes]).T
    np.testing.assert_allclose(np.linalg.solve(np.eye(3) + stiffness, stiffness), due, atol=1e-4)
