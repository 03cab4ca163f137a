"""Euclidean and ℓ1 balls."""

from typing import Any, Self

import numpy as np

from .._core.arrays import Array, PyTree, divide, like, namespace, norm, positive_part
from .._core.checks import FINITE, RADIUS, real
from .._core.layout import Layout, as_tree
from ..reading.atoms import second_order
from ..reading.expression import Expression
from ..reading.reader import Cone, Reader
from .base import Projection
from .pieces import AbsoluteSum, Curved, Extent, Piece
from .simplex import threshold


class _Centered(Projection):
    center: PyTree
    radius: Array
    limits = {"center": FINITE, "radius": RADIUS}
    like_x = ("center",)

    def __init__(self, center: Any = 0.0, radius: Any = 1.0) -> None:
        name = self._label()
        self._store(center=as_tree(f"{name}: center", center), radius=real(f"{name}: radius", radius, 0))

    def _bind(self, layout: Layout, x: Array) -> Self:
        center = layout.spread(f"{self._label()}: center", self.center, x)
        return self._replace(center=center, radius=like(self.radius, x))

    def _extent(self) -> Extent:
        return Extent(self.center - self.radius, self.center + self.radius)


class Ball(_Centered):
    """‖x − center‖₂ ≤ radius."""

    def _apply(self, x: Array) -> Array:
        xp, distance = namespace(x), norm(x - self.center)
        outside = distance > self.radius
        shrink = divide(xp.where(outside, self.radius, distance), distance)
        return xp.where(outside, self.center + shrink * (x - self.center), x)

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        # Squared, to be smooth; over 2·radius, so that the multiplier is the price of the radius.
        xp, proper = namespace(x), (self.radius > 0) & (self.radius < np.inf)
        radius = xp.where(proper, self.radius, 1)
        function = lambda y: xp.where(proper, xp.sum((y - self.center) ** 2, keepdims=True) / (2 * radius), 0)

        def cone(reader: Reader, y: Expression) -> Cone:
            return second_order(
                reader.constant(radius), (y - reader.constant(self.center)) * proper.astype(x.dtype)
            )

        return Curved(function, radius[None] / 2, cone), self._extent()


class L1Ball(_Centered):
    """‖x − center‖₁ ≤ radius."""

    def _apply(self, x: Array) -> Array:
        xp, offset = namespace(x), x - self.center
        length = xp.sum(xp.abs(offset))
        outside = length > self.radius
        shrunk = positive_part(
            xp.abs(offset) - threshold(xp.abs(offset), xp.where(outside, self.radius, length))
        )
        return xp.where(outside, self.center + xp.sign(offset) * shrunk, x)

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return AbsoluteSum(self.center, self.radius), self._extent()
