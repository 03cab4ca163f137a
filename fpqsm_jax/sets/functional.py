"""Sets given by a user's function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._core.arrays import Array, divide, dot, like, namespace, norm, positive_part
from .._core.checks import UPPER_BOUND, real
from .._core.layout import Layout
from ..functions import Function
from .base import Set
from .pieces import Curved, Piece


class Sublevel(Set):
    """function(x) ≤ level, for a convex function with one value or several.

    The mapping is the subgradient projection for the worst entry. It is only quasi-nonexpansive.
    """

    function: Any
    level: Array
    limits = {"level": UPPER_BOUND}

    def __init__(self, function: Callable[..., Any], level: Any = 0.0) -> None:
        function = Function("Sublevel: function", function, "vector")
        self._store(function=function, level=real("Sublevel: level", level, 1))

    def _bind(self, layout: Layout, x: Array) -> "Sublevel":
        shape = self.function.shape
        if tuple(self.level.shape) not in ((), (1,), shape):
            raise ValueError(
                f"Sublevel: level has shape {tuple(self.level.shape)}, "
                f"but the function returns {shape[0]} values. Give one level, or one for each."
            )
        return self._replace(level=namespace(x).broadcast_to(like(self.level, x), shape))

    def _worst(self, x: Array) -> tuple[Array, Array]:
        """The largest excess, and its subgradient."""
        xp = namespace(x)
        values, pull = self.function.vjp(x)
        excess = positive_part(values - self.level)
        chosen = xp.astype(excess == xp.max(excess), x.dtype)
        return xp.max(excess), pull(divide(chosen, xp.sum(chosen)))

    def _apply(self, x: Array) -> Array:
        xp, (excess, slope) = namespace(x), self._worst(x)
        projected = x - divide(excess, dot(slope, slope)) * slope
        if not self.function.facts.affine:  # where the function is undefined, head for where it is not
            away = self.function.undefined_by(x)
            step = away * divide(xp.max(xp.abs(x)) + 1e-3, norm(away))
            projected = xp.where(xp.isfinite(excess), projected, x - step)
        return xp.where(excess == 0, x, projected)

    def _violation(self, x: Array) -> Array:
        xp, (excess, slope) = namespace(x), self._worst(x)
        distance = xp.where(norm(slope) > 0, divide(excess, norm(slope)), excess)
        return xp.where(xp.isnan(excess), like(jnp.inf, x), distance)

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return (Curved(self.function, self.level),)


class FixedPoints(Set):
    """The fixed points of a nonexpansive function from x to something of the same shape."""

    function: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        self._store(function=Function("FixedPoints: function", function, "point"))

    def _apply(self, x: Array) -> Array:
        return self.function(x)
