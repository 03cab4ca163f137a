"""The parts of a program that are not linear. Each is replaced, at every step, by its tangent.

In the variables (y, t) = (t·x, t) a function f becomes t·f(y/t), so its tangent passes through zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, divide
from .._core.compiling import compiled
from .._core.patterns import join, library
from ..reading.atoms import Curve


class Where(NamedTuple):
    """What a bend may read of a point, all divided by τ."""

    z: Array
    slack: Array | None  # stays positive when z does not yet satisfy the rows; None once it does
    operands: Array  # the values of the expressions that bends asked to see


class Smooth(NamedTuple):
    """Rows heights − t·f(argument/t) ≥ 0, with a soft row for each that carries its curvature."""

    jet: Callable[[Array], tuple[Array, Array, Array]]
    rows: slice
    soft: slice
    domain: slice | None
    argument: slice  # of the operands
    t: int
    t_row: int

    @staticmethod
    def flat(curve: Curve) -> Callable[[Array], tuple[Array, Array, Array]]:
        return lambda w: tuple(part.reshape(-1) for part in curve.jet(w.reshape(curve.argument.shape)))  # type: ignore[return-value]

    def typical(self, sizes: Where) -> Array:
        argument = sizes.operands[self.argument] / sizes.z[self.t]
        return 0 * argument if self.domain is None else library(argument).where(argument > 0, argument, 1)

    def point(self, at: Where) -> Array:
        if at.slack is None:
            return at.operands[self.argument] / at.z[self.t]
        w = at.operands[self.argument] if self.domain is None else at.slack[self.domain]
        w = w if self.domain is None else library(w).where(w > 0, w, at.slack[self.t_row])  # a row not in use
        return w / at.slack[self.t_row]

    def factors(self, w: Array) -> list[Array]:
        value, slope, _ = self.jet(w)
        return [-slope, slope * w - value, -w - (self.domain is None)]

    def stiffness(self, w: Array, at: Where, dual: Array) -> Array:
        return dual[self.rows] * self.jet(w)[2] / (at.z[self.t] if at.slack is None else at.slack[self.t_row])

    def remainder(self, w: Array, at: Where, dual: Array) -> Array:
        """How much the tangent at `w` is off at another point, priced by the multipliers."""
        (value, slope, _), moved = self.jet(w), self.point(at)
        assert at.slack is not None
        return (dual[self.rows] * (self.jet(moved)[0] - value - slope * (moved - w))).sum() * at.slack[
            self.t_row
        ]


class Level(NamedTuple):
    """Rows γ·bᵢ − aᵢ ≥ 0. Their tangent is the step of Crouzeix, Ferland and Schaible (1985)."""

    rows: slice
    domain: slice  # the rows bᵢ ≥ 0
    bottoms: slice  # of the operands
    tops: slice
    level: int

    def typical(self, sizes: Where) -> tuple[Array, Array]:
        return 0 * sizes.z[self.level], sizes.operands[self.bottoms]

    def point(self, at: Where) -> tuple[Array, Array]:
        return at.z[self.level], at.operands[self.bottoms] if at.slack is None else at.slack[self.domain]

    def factors(self, point: tuple[Array, Array]) -> list[Array]:
        return [point[0] + 0 * point[1], point[1]]


class Balance(NamedTuple):
    """‖e‖² ≤ a·b is the cone ‖(e, (a/k − k·b)/2)‖ ≤ (a/k + k·b)/2, for a k that evens out a and b."""

    a: slice  # of the operands
    b: slice
    entries: slice
    defines_a: bool

    def typical(self, sizes: Where) -> Array:
        a, b = sizes.operands[self.a], sizes.operands[self.b]
        length = (sizes.operands[self.entries].reshape(-1, len(a)) ** 2).sum(0) ** 0.5
        k = divide(length, b) if self.defines_a else divide(a, b) ** 0.5
        return library(k).where(k > 0, k, 1)

    def factors(self, k: Array) -> list[Array]:
        return [join([1 / k, 1 / k]) / 2, join([k, -k]) / 2]


class Differentiated(NamedTuple):
    """A function that was not read. Its features are its tangent, by autodiff."""

    function: Any  # a pytree, so that its derivatives compile once for all data
    outputs: int
    size: int
    dtype: Any  # as traced

    def _call(self, derivative: Any, z: Array, *vectors: Array) -> Any:
        x = z[: self.size] / z[self.size]
        results = derivative(self.function, *(v.astype(self.dtype) for v in (x, *vectors)))
        return x, results if isinstance(z, jax.Array) else jax.tree.map(
            lambda v: np.asarray(v, z.dtype), results
        )

    def values(self, z: Array) -> Array:
        return self._call(_values, z)[1] * z[self.size]

    def tangent(self, z: Array) -> Array:
        x, (values, slopes) = self._call(functools.partial(_with_jacobian, count=self.outputs), z)
        return join([slopes, (values - (slopes * x).sum(1))[:, None]], 1)

    def hessian(self, z: Array, weights: Array) -> Array:
        x, hessian = self._call(_hessian, z, weights)
        along = (hessian * x).sum(1)
        last = join([-along, (along * x).sum()[None]])
        return join([join([hessian, -along[:, None]], 1), last[None]]) / z[self.size]

    def hessian_times(self, z: Array, weights: Array, change: Array) -> Array:
        moved = change[: self.size] - change[self.size] * z[: self.size] / z[self.size]
        x, image = self._call(_hessian_times, z, weights, moved)
        return join([image, -(image * x).sum()[None]]) / z[self.size]


@compiled()
def _values(function: Any, x: Array) -> Array:
    return function(x)


@compiled("count")
def _with_jacobian(function: Any, x: Array, count: int) -> tuple[Array, Array]:
    differentiate = jax.jacrev if count <= len(x) else jax.jacfwd
    slopes, values = differentiate(lambda y: (function(y),) * 2, has_aux=True)(x)
    return values, slopes


def _slope(function: Any, weights: Array) -> Callable[[Array], Array]:
    return jax.grad(lambda y: jnp.sum(weights * function(y)))


@compiled()
def _hessian(function: Any, x: Array, weights: Array) -> Array:
    hessian = jax.jacfwd(_slope(function, weights))(x)
    return jnp.nan_to_num((hessian + hessian.T) / 2, posinf=0, neginf=0)


@compiled()
def _hessian_times(function: Any, x: Array, weights: Array, change: Array) -> Array:
    return jax.jvp(_slope(function, weights), (x,), (change,))[1]
