"""The capped norm, Example 3.2 of the paper."""

from typing import Any

from .._core.arrays import Array, like, namespace, root
from .._core.checks import RADIUS, real
from .._core.layout import Layout
from .base import Objective, Traits


class CappedNorm(Objective):
    """min(‖x‖, cap). Its quasi-subgradient is x, on the plateau too."""

    cap: Array
    limits = {"cap": RADIUS}

    def __init__(self, cap: Any) -> None:
        self._store(cap=real("CappedNorm: cap", cap, 0))

    def _check_sense(self, maximize: bool) -> None:
        if maximize:
            raise ValueError("CappedNorm is quasiconvex, so it can only be minimised. Pass maximize=False.")

    def _bind(self, layout: Layout, x: Array) -> "CappedNorm":
        return self._replace(cap=like(self.cap, x))

    def _traits(self) -> Traits:
        return Traits(positive_denominator=True)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """‖x‖² is smooth, and its minimisers minimise the capped norm."""
        xp = namespace(x)
        return xp.sum(x * x)[None], xp.ones_like(x[:1])

    def _report(self, ratio: Array) -> Array:
        return namespace(ratio).minimum(root(ratio), self.cap)

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return 2 * x
