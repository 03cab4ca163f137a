"""A ratio of two affine functions."""

from typing import Any

from .._core.arrays import Array, PyTree, like, namespace
from .._core.checks import FINITE, real
from .._core.layout import Layout, as_tree
from .base import Objective


class LinearFractional(Objective):
    """(p·x + p0) / (q·x + q0), with the denominator positive on the feasible set."""

    p: PyTree
    p0: Array
    q: PyTree
    q0: Array
    limits = {"p": FINITE, "p0": FINITE, "q": FINITE, "q0": FINITE}
    like_x = ("p", "q")

    def __init__(self, p: Any, p0: Any, q: Any, q0: Any) -> None:
        self._store(
            p=as_tree("LinearFractional: p", p),
            p0=real("LinearFractional: p0", p0, 0),
            q=as_tree("LinearFractional: q", q),
            q0=real("LinearFractional: q0", q0, 0),
        )

    def _bind(self, layout: Layout, x: Array) -> "LinearFractional":
        return self._replace(
            p=layout.spread("LinearFractional: p", self.p, x),
            p0=like(self.p0, x),
            q=layout.spread("LinearFractional: q", self.q, x),
            q0=like(self.q0, x),
        )

    def _parts(self, x: Array) -> tuple[Array, Array]:
        xp = namespace(x)
        return (xp.sum(self.p * x) + self.p0)[None], (xp.sum(self.q * x) + self.q0)[None]

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        xp, (top, bottom) = namespace(x), self._parts(x)
        safe = xp.where(bottom > 0, bottom, like(1, x))
        return xp.where(bottom > 0, sign * (self.p - top / safe * self.q) / safe, -self.q)
