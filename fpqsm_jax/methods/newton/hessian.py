"""The Hessian of the Lagrangian: declared by the objective where it can be, and by autodiff otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, pattern
from ..model import Model
from .frame import Ratios


class Hessian(NamedTuple):
    """diag(diagonal) + Σ cᵢ·uᵢuᵢᵀ + the Hessian of `function`, if there is one."""

    diagonal: Array
    outer: list[tuple[Array, Array]]
    slope: Callable[[Array], Array] | None
    at: Array

    def times(self, v: Array) -> Array:
        total = self.diagonal * v + sum(c * (u @ v) * u for c, u in self.outer)
        return total if self.slope is None else total + jax.jvp(self.slope, (self.at,), (v,))[1]

    def dense(self) -> Array:
        total = jnp.diag(self.diagonal) + sum(c * u[:, None] * u for c, u in self.outer)
        return total if self.slope is None else total + jax.jacfwd(self.slope)(self.at)

    def estimated_diagonal(self) -> Array:
        """Exact for a diagonal Hessian; enough to precondition any other."""
        if self.slope is None:
            return jnp.abs(self.diagonal)
        signs = jnp.sign(jnp.asarray(pattern(self.at.shape[0]), self.at.dtype))
        return jnp.abs(self.times(signs))


def lagrangian_hessian(
    model: Model,
    z: Array,
    ratios: Ratios,
    level: Array,
    weights: Array,
    curved_weights: Array,
    optimising: Array,
) -> Hessian:
    """Of Σ weightᵢ·(aᵢ − level·bᵢ)/bᵢ(z) + Σ curved_weightᵢ·curvedᵢ."""
    declared = model.objective._hessian(z[: model.size])
    on_tops = weights / ratios.bottoms
    pad = lambda v: jnp.where(optimising & ~model.fixed, jnp.pad(v, (0, model.width - model.size)), 0)
    slopes, diagonal, outer = [], jnp.zeros_like(z), []
    if declared is not None:
        factor = jnp.where(optimising, model.sign * on_tops[0], 0)
        diagonal, outer = (
            pad(factor * declared[0]),
            [(jnp.where(optimising, factor * declared[2], 0), pad(declared[1]))],
        )
    else:
        on_bottoms = jnp.where(ratios.wrong_sign, 0, -level * on_tops)
        weighted = lambda y: sum(w @ part for w, part in zip((on_tops, on_bottoms), model.parts(y)))
        slopes.append(lambda y: jnp.where(optimising, jax.grad(weighted)(y), 0))
    if curved_weights.shape[0]:
        slopes.append(jax.grad(lambda y: curved_weights @ model.curved(y)))
    return Hessian(diagonal, outer, (lambda y: sum(slope(y) for slope in slopes)) if slopes else None, z)
