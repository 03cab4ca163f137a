"""Any quasiconvex function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.arrays import Array, like, namespace
from .._core.lanes import when
from ..functions import Function
from . import probes
from .base import Objective, Traits


class Quasiconvex(Objective):
    """A quasiconvex function, or a quasiconcave one when maximising.

    `subgradient(x)`, if given, replaces autodiff. It is a normal to the level set, of any length,
    that points towards higher values of `function` as a gradient would, also when maximising.
    """

    function: Any
    subgradient: Any

    def __init__(self, function: Callable[..., Any], subgradient: Callable[..., Any] | None = None) -> None:
        self._store(
            function=Function("Quasiconvex: function", function, "scalar"),
            subgradient=None
            if subgradient is None
            else Function("Quasiconvex: subgradient", subgradient, "point"),
        )

    def _traits(self) -> Traits:
        return Traits(
            fractional=False,
            differentiable=self.subgradient is None and self.function.differentiable,
            smooth=False,
            positive_denominator=True,
        )

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return self.function(x)[None], namespace(x).ones_like(x[:1])

    def _gradient(self, x: Array, sign: int, bending: Array) -> Array:
        """The oracle's answer, which may be zero or not finite."""
        if self.subgradient is not None:
            return sign * self.subgradient(x)
        value, pull = self.function.vjp(x)
        return namespace(x).where(namespace(x).isfinite(value), pull(like(sign, x)), like(0, x))

    def _undefined_by(self, x: Array) -> Array:
        return self.function.undefined_by(x)

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        """A zero gradient proves nothing, so on a flat spot the nearest slope stands in."""
        xp = namespace(x)

        def nearby() -> Array:
            at = jax.lax.stop_gradient(x) if xp is jnp else x
            away = probes.finite(self.function.undefined_by(at))
            slope, _ = probes.first_usable(lambda y: self._gradient(y, sign, bending), probes.ladder(at))
            return xp.where(xp.isfinite(self.function(at)) | ~probes.is_usable(away), slope, away)

        gradient = self._gradient(x, sign, bending)
        return when(~probes.is_usable(gradient), nearby, gradient)
