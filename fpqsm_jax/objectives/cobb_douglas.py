"""Cobb-Douglas production efficiency, Example 3.3 of the paper."""

from typing import Any

import jax.numpy as jnp

from .._core.arrays import Array, PyTree, divide, like, namespace
from .._core.checks import NONNEGATIVE, POSITIVE, real
from .._core.layout import Layout, as_tree
from .._core.logarithm import vector_log
from .base import Objective, Traits


class CobbDouglas(Objective):
    """scale·Π xⱼ^exponentsⱼ / (unit_costs·x + fixed_cost), and 0 unless every factor is positive.

    It is quasiconcave when the exponents sum to at most 1. The paper's f is its negative.
    """

    scale: Array
    exponents: PyTree
    unit_costs: PyTree
    fixed_cost: Array
    limits = {
        "scale": POSITIVE,
        "exponents": NONNEGATIVE,
        "unit_costs": NONNEGATIVE,
        "fixed_cost": NONNEGATIVE,
    }
    like_x = ("exponents", "unit_costs")

    def __init__(self, scale: Any, exponents: Any, unit_costs: Any, fixed_cost: Any) -> None:
        self._store(
            scale=real("CobbDouglas: scale", scale, 0),
            exponents=as_tree("CobbDouglas: exponents", exponents),
            unit_costs=as_tree("CobbDouglas: unit_costs", unit_costs),
            fixed_cost=real("CobbDouglas: fixed_cost", fixed_cost, 0),
        )

    def _check_sense(self, maximize: bool) -> None:
        if not maximize:
            raise ValueError(
                "CobbDouglas is an efficiency, to be maximised, got maximize=False. Pass maximize=True."
            )

    def _bind(self, layout: Layout, x: Array) -> "CobbDouglas":
        return self._replace(
            scale=like(self.scale, x),
            exponents=layout.spread("CobbDouglas: exponents", self.exponents, x),
            unit_costs=layout.spread("CobbDouglas: unit_costs", self.unit_costs, x),
            fixed_cost=like(self.fixed_cost, x),
        )

    def _traits(self) -> Traits:
        return Traits(positive_denominator=True, nonnegative_x=True)

    def _output(self, x: Array) -> Array:
        """In logarithms, because the product underflows."""
        xp = namespace(x)
        logs = xp.where(x <= 0, like(-_huge(x), x), xp.log(xp.where(x <= 0, like(1, x), x)))
        return self.scale * xp.exp(xp.sum(self.exponents * logs))

    def _cost(self, x: Array) -> Array:
        return namespace(x).sum(self.unit_costs * x) + self.fixed_cost

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return self._output(x)[None], self._cost(x)[None]

    def _value(self, x: Array, sign: int) -> Array:
        xp, output = namespace(x), self._output(x)
        return output / xp.where(output == 0, like(1, x), self._cost(x))

    def _values(self, points: Array, sign: int) -> Array:
        logs = jnp.where(points <= 0, -_huge(points), vector_log(points))
        output = self.scale * jnp.exp(jnp.sum(logs * self.exponents, axis=1))  # a sum fuses with its terms
        return output / jnp.where(output == 0, 1, jnp.sum(points * self.unit_costs, axis=1) + self.fixed_cost)

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        """The gradient of -log f. A zero factor counts as a tiny one, so the direction raises it."""
        xp, tiny = namespace(x), like(1 / _huge(x), x)
        factors = xp.where(x < tiny, tiny, x)
        return self.unit_costs * divide(like(1, x), self._cost(factors)) - self.exponents / factors

    def _unit_direction(self, x: Array, sign: int, bending: Array) -> Array:
        xp, direction = namespace(x), self._direction(x, sign, bending)
        square = xp.sum(direction * direction)  # cannot overflow, by the choice of `_huge`
        return direction * (1 / xp.sqrt(xp.where(square == 0, like(1, x), square)))

    def _gradient(self, x: Array, sign: int, bending: Array) -> Array:
        value = self._value(x, sign)
        return self._direction(x, sign, bending) * jnp.where(value > 0, value, 1)

    def _quasiconvex(self, tol: Array) -> Array:
        # An excess of √tol, as from rounded exponents, moves the optimum by about tol.
        return self.exponents.sum() <= 1 + tol**0.5


def _huge(x: Array) -> float:
    return float(namespace(x).finfo(x.dtype).max) ** 0.4
