"""The projection onto the dual of an exponential or power cone, and its derivative as weights.

As in Friberg, "Projection onto the exponential cone: a univariate root-finding problem" (2023), a v that is
in neither cone is price·normal − length·ray at one place on the curved boundary, or else lies over a flat
face. A place is a number in (−1, 1). The faces begin at its ends, which the frame nears at a steady rate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import Array, divide, epsilon
from ..._core.control import repeat_while
from ..settings import Settings
from .base import Weights
from .primal_dual import cross_product

_MOST_STEPS = 30  # few are usual, but beside a face the root can be double, and each halves the error
_REACH = 0.99  # of the way to the end of the bracket, so that a root beside it takes a few steps


class _Bracket(NamedTuple):
    lower: Array
    place: Array
    upper: Array
    error: Array
    steps: Array


class Projection:
    """Each column of v is one cone's. `near` is the slack of a nearby solution."""

    def __init__(self, cone: Any, v: Array, units: Array, near: Array) -> None:
        self._cone, self._v, self._units = cone, v, units
        cone, v, units, near = jax.lax.stop_gradient((cone, v, units, near))
        (h, u, w), dual = -v * units, v / units
        self._is_slack = (u > 0) & (h + cone.height(u, w) > 0)
        self._is_apex = (cone.dual_margin(dual) > 0) & (cone.positive_duals(dual) > 0).all(0)
        self._is_flat = cone.is_over_a_face(dual)
        is_curved = ~(self._is_slack | self._is_apex | self._is_flat)
        self._place = _located(cone, jnp.where(is_curved, v, 0), units, near)

    def _following(self, place: Array) -> Array:
        """A Newton step that moves nothing, and gives the root its derivatives. Two give three orders."""
        error, slope = _off_plane(self._cone, place, self._v, self._units)
        is_root, change = slope > epsilon(slope) ** 2, error - jax.lax.stop_gradient(error)
        return place - jnp.where(is_root, change, 0) / jnp.where(is_root, slope, 1)

    def dual(self) -> Array:
        _, normal = _frame(self._cone, self._following(self._following(self._place)), self._units)
        v, price = self._v, (self._v * normal).sum(0)
        curved = jnp.where(self._is_slack | (price < 0), 0, price * normal)
        return jnp.where(self._is_apex | (self._is_flat & (v > 0)), v, jnp.where(self._is_flat, 0, curved))

    def weights(self, give: Array) -> Weights:
        """D = Π′·(I − Π′)⁻¹, at most 1/give. It is diagonal in the frame, or over a face in the rows."""
        v, frame = self._v, lambda place: _frame(self._cone, place, self._units)
        (ray, normal), (ray_turn, normal_turn) = jax.jvp(frame, (self._place,), (jnp.ones_like(self._place),))
        across, price, length = cross_product(ray, normal), (v * normal).sum(0), -(v * ray).sum(0)
        pull, hold = (jnp.abs((turn * across).sum(0)) for turn in (price * normal_turn, length * ray_turn))
        bend = divide(give * pull, jnp.maximum(hold, give * pull))
        curved = jnp.stack([normal, jnp.sqrt(bend) * across, 0 * ray], 1) * (~self._is_slack & (price >= 0))
        rows = np.eye(3, dtype=v.dtype)[..., None] * (self._is_apex | (v > 0))
        factor = jnp.where(self._is_apex | self._is_flat, rows, curved)
        return _triangular(factor / (jnp.sqrt(give) * self._units[:, None]))


def _frame(cone: Any, place: Array, units: Array) -> tuple[Array, Array]:
    """The boundary's ray and normal, in the `units` and of length 1."""
    ray, normal = cone.boundary(cone.log_ratio(place) + jnp.log(units[1] / units[2]))
    units = units / units[2]
    ray, normal = ray / units, normal * units
    return ray / jnp.linalg.norm(ray, axis=0), normal / jnp.linalg.norm(normal, axis=0)


@jax.jit
def _off_plane(cone: Any, place: Array, v: Array, units: Array) -> tuple[Array, Array]:
    """How far v is from the plane of the ray and the normal, and the slope of that. It rises at the root."""
    distance = lambda place: (v * cross_product(*_frame(cone, place, units))).sum(0)
    return jax.jvp(distance, (place,), (jnp.ones_like(place),))


def _located(cone: Any, v: Array, units: Array, near: Array) -> Array:
    """By Newton's method, kept within a bracket."""
    last, size = jnp.full_like(v[0], 1 - epsilon(v)), jnp.abs(v).max(0)

    def step(now: _Bracket) -> _Bracket:
        error, slope = _off_plane(cone, now.place, v, units)
        lower, upper = jnp.where(error < 0, now.place, now.lower), jnp.where(error > 0, now.place, now.upper)
        move = jnp.where(slope > 0, -divide(error, slope), (lower + upper) / 2 - now.place)
        move = jnp.clip(move, _REACH * (lower - now.place), _REACH * (upper - now.place))
        left = jnp.minimum(divide(jnp.abs(error), size), jnp.abs(move))
        return _Bracket(lower, now.place + jnp.where(left > 0, move, 0), upper, left.max(), now.steps + 1)

    start = jnp.nan_to_num(cone.place(jnp.log(near[1] / near[2] * units[2] / units[1])))
    going = lambda now: (now.error > Settings.rounding * epsilon(v)) & (now.steps < _MOST_STEPS)
    first = _Bracket(-last, jnp.clip(start, -last, last), last, jnp.ones((), v.dtype), jnp.int32(0))
    return repeat_while(going, step, first).place


def _triangular(factor: Array) -> Weights:
    """factor·factorᵀ as spikes on three rows and on two, and a diagonal, by Gram and Schmidt."""
    spikes = []
    for _ in range(2):
        axis = divide(factor[0], jnp.linalg.norm(factor[0], axis=0))
        spikes.append((factor * axis).sum(1))
        factor = (factor - spikes[-1][:, None] * axis)[1:]
    return Weights(np.eye(3, 1, -2, factor.dtype) * (factor[0] ** 2).sum(0), tuple(spikes), ())
