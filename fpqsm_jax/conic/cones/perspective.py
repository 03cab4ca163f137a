"""The exponential and power cones: g = h + φ(u, v) ≥ 0 with u, v ≥ 0, for a concave φ of degree one.

Their barrier is F = −log g − log u − log v (Nesterov, 2012).

Throughout, m = (0, 1/u, −1/v) is the gradient of log(u/v), and −∇²φ = k·m·mᵀ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import Array, divide, epsilon
from ..._core.control import repeat
from ..._core.patterns import join, library
from .base import Cone, ConeScaling, Weights
from .primal_dual import PrimalDual
from .projection import Projection

_NEWTON_STEPS = 4  # for the shadow, which starts close enough to square its error


class _Perspective(Cone):
    """`output` is the row that holds the variable which the cone defines: 0 for h, 1 for u, or 2 for v."""

    output: int
    static = ("shape", "output")
    is_symmetric = False

    @property
    def degree(self) -> int:
        return self.size

    @property
    def spike_rows(self) -> tuple[range, ...]:
        return range(3), range(1, 3)

    @property
    def alpha(self) -> Any:
        """The degree of k in u."""
        raise NotImplementedError

    def height(self, u: Array, v: Array) -> Array:
        """φ."""
        raise NotImplementedError

    def jet(self, u: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        """φ, its slopes in u and v, and k."""
        raise NotImplementedError

    def dual_margin(self, dual: Array) -> Array:
        """ψ, which is positive inside the dual cone. λ₀·ψ is concave."""
        raise NotImplementedError

    def positive_duals(self, dual: Array) -> Array:
        """The rows of a multiplier that must be positive for ψ to be defined."""
        raise NotImplementedError

    def margin_at(self, depth: Array) -> tuple[Array, Array]:
        """ψ and its slope, for a multiplier whose shadow lies this deep inside the cone."""
        raise NotImplementedError

    def inverse_shadow(self, dual: Array, depth: Array) -> tuple[Array, Array]:
        """1/ũ and 1/ṽ."""
        raise NotImplementedError

    def depth(self, dual: Array) -> Array:
        """How deep the shadow lies, by Newton's method on its logarithm: there `margin_at` is convex."""
        xp, margin = library(dual), self.dual_margin(dual)

        def step(depth: Array) -> Array:
            reached, slope = self.margin_at(depth)
            return depth * xp.exp((margin - reached) / (slope * depth))

        return repeat(_NEWTON_STEPS, step, self.first_depth(margin))

    def first_depth(self, margin: Array) -> Array:
        """Right for a small margin, and near for a large one."""
        raise NotImplementedError

    def central_dual(self, slack: Array) -> Array:
        (h, u, v), (height, slope_u, slope_v, _) = slack, self.jet(*slack[1:])
        price = 1 / (h + height)
        return library(slack).stack([price, slope_u * price + 1 / u, slope_v * price + 1 / v])

    def unit(self, sizes: Array) -> tuple[Array, Array]:
        xp, height = library(sizes), self.height(*sizes[1:])
        slack = join([(xp.maximum(sizes[0], xp.abs(height)) - height)[None], sizes[1:]])
        return slack, self.central_dual(slack)

    def scaling(self, slack: Array, dual: Array) -> ConeScaling:
        return PrimalDual(self, slack, dual)

    def boundary(self, log_ratio: Array) -> tuple[Array, Array]:
        """The boundary's ray with this log(u/v), and the normal there. Neither overflows."""
        raise NotImplementedError

    def log_ratio(self, place: Array) -> Array:
        """At a place of the `projection` module."""
        raise NotImplementedError

    def place(self, log_ratio: Array) -> Array:
        raise NotImplementedError

    def is_over_a_face(self, dual: Array) -> Array:
        """Whether its positive part is the nearest point of the dual cone."""
        raise NotImplementedError

    @jax.jit
    def projection(self, v: Array, units: Array, near: Array) -> Array:
        return Projection(self, v, units, near).dual()

    @jax.jit
    def stiffness(self, v: Array, units: Array, near: Array, give: Array) -> Weights:
        return Projection(self, v, units, near).weights(give)


class Exponential(_Perspective):
    """φ = v·log(u/v)."""

    @property
    def alpha(self) -> Any:
        return 0

    @property
    def tied(self) -> np.ndarray:
        return np.broadcast_to(np.arange(3)[:, None] <= self.output, self.shape)

    def sizes(self, squares: Array) -> Array:
        """A logarithm has no units, so h has those of v."""
        xp, (h, u, v) = library(squares), squares
        return xp.stack([xp.maximum(h, v), v, v] if self.output else [v, u, v])

    def height(self, u: Array, v: Array) -> Array:
        return v * library(u).log(u / v)

    def jet(self, u: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        logarithm = library(u).log(u / v)
        return v * logarithm, v / u, logarithm - 1, v

    def boundary(self, log_ratio: Array) -> tuple[Array, Array]:
        excess = jnp.where(log_ratio > 0, log_ratio, 0)
        u, v = jnp.exp(log_ratio - excess), jnp.exp(-excess)
        return jnp.stack([-log_ratio * v, u, v]), jnp.stack([u, v, (log_ratio - 1) * u])

    def log_ratio(self, place: Array) -> Array:
        """Far out, the frame turns as one over the logarithm."""
        return place / ((1 - place) * (1 + place))

    def place(self, log_ratio: Array) -> Array:
        return log_ratio / (0.5 + jnp.hypot(0.5, log_ratio))

    def is_over_a_face(self, dual: Array) -> Array:
        return (dual[0] <= 0) & (dual[2] >= 0)

    def dual_margin(self, dual: Array) -> Array:
        return dual[2] / dual[0] + 1 + library(dual).log(dual[1] / dual[0])

    def positive_duals(self, dual: Array) -> Array:
        return dual[:2]

    def first_depth(self, margin: Array) -> Array:
        return margin * (margin + 4) / (margin + 8)

    def margin_at(self, depth: Array) -> tuple[Array, Array]:
        return depth + library(depth).log1p(depth), 1 + 1 / (1 + depth)

    def inverse_shadow(self, dual: Array, depth: Array) -> tuple[Array, Array]:
        return dual[1] * depth / (1 + depth), dual[0] * depth


class Power(_Perspective):
    """φ = u^exponent·v^(1 − exponent), with an exponent in [0, 1] for each cone."""

    exponent: Array

    @property
    def alpha(self) -> Any:
        eps = epsilon(self.exponent)
        return library(self.exponent).clip(self.exponent, eps, 1 - eps)

    @property
    def tied(self) -> np.ndarray:
        return np.broadcast_to((np.arange(3)[:, None] == self.output) | (self.output == 2), self.shape)

    def sizes(self, squares: Array) -> Array:
        xp, (h, u, v), alpha = library(squares, self.exponent), squares, self.alpha
        if self.output == 2:  # v is a norm, h one of its entries, and u that entry's share of it
            return xp.stack([(h + v) / 2] * 3)
        if self.output:
            widest = float(np.finfo(squares.dtype).max) ** 0.5  # a high power must not overflow
            return xp.stack([h, v * xp.clip(divide(h, v) ** (1 / alpha), (h > 0) / widest, widest), v])
        return xp.stack([self.height(u, v), u, v])

    def height(self, u: Array, v: Array) -> Array:
        return u**self.alpha * v ** (1 - self.alpha)

    def jet(self, u: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        height, alpha = self.height(u, v), self.alpha
        return height, alpha * height / u, (1 - alpha) * height / v, alpha * (1 - alpha) * height

    def boundary(self, log_ratio: Array) -> tuple[Array, Array]:
        alpha, excess = self.alpha, jnp.where(log_ratio > 0, log_ratio, 0)
        height = alpha * log_ratio - excess  # in logarithms, with the larger of u and v at 1
        ray = jnp.stack([-jnp.exp(height), jnp.exp(log_ratio - excess), jnp.exp(-excess)])
        shares = alpha * jnp.exp(-excess), (1 - alpha) * jnp.exp(log_ratio - excess)
        return ray, jnp.stack([jnp.exp(log_ratio - 2 * excess - height), *shares])

    @property
    def _turning(self) -> Array:
        """Far out, the frame turns as the ratio of u and v to this power."""
        return jnp.minimum(self.alpha, 1 - self.alpha)

    def log_ratio(self, place: Array) -> Array:
        return (jnp.log1p(place) - jnp.log1p(-place)) / self._turning

    def place(self, log_ratio: Array) -> Array:
        return jnp.tanh(self._turning * log_ratio / 2)

    def is_over_a_face(self, dual: Array) -> Array:
        return dual[0] <= 0

    def dual_margin(self, dual: Array) -> Array:
        log, alpha = library(dual, self.exponent).log, self.alpha
        return alpha * log(dual[1] / (alpha * dual[0])) + (1 - alpha) * log(dual[2] / ((1 - alpha) * dual[0]))

    def positive_duals(self, dual: Array) -> Array:
        return dual

    def first_depth(self, margin: Array) -> Array:
        return library(margin).expm1(margin) / 2

    def margin_at(self, depth: Array) -> tuple[Array, Array]:
        log1p, a, b = library(depth).log1p, self.alpha, 1 - self.alpha
        return a * log1p(depth / a) + b * log1p(depth / b), a / (a + depth) + b / (b + depth)

    def inverse_shadow(self, dual: Array, depth: Array) -> tuple[Array, Array]:
        return dual[1] * depth / (self.alpha + depth), dual[2] * depth / (1 - self.alpha + depth)
