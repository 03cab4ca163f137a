"""A monotone function around a scalar, which moves no optimum and keeps a function quasiconvex."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.patterns import library
from .choices import UnreadableError
from .expression import Expression
from .walk import Unread, Walk, is_constant

Jet = Callable[[Array], tuple[Array, Array]]
"""A function of one number, and its slope."""


def _power(exponent: Any) -> Jet:
    return lambda v: ((w := library(v, exponent).maximum(v, 0)) ** exponent, exponent * w ** (exponent - 1))


def _tanh(v: Array) -> tuple[Array, Array]:
    return (value := library(v).tanh(v)), 1 - value**2


_RISING: dict[str, Jet] = {
    "exp": lambda v: (library(v).exp(v),) * 2,
    "expm1": lambda v: (library(v).expm1(v), library(v).exp(v)),
    "log": lambda v: (library(v).log(library(v).maximum(v, 0)), 1 / v),
    "log1p": lambda v: (library(v).log1p(v), 1 / (1 + v)),
    "sqrt": _power(0.5),
    "atan": lambda v: (library(v).arctan(v), 1 / (1 + v**2)),
    "tanh": _tanh,
    "logistic": lambda v: ((1 + _tanh(v / 2)[0]) / 2, _tanh(v / 2)[1] / 4),
}
_FLOORS = {"log": 0, "log1p": -1, "sqrt": 0, "pow": 0, "integer_pow": 0}
_UNCHANGED = "reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "reduce_sum"


class Layer(NamedTuple):
    jet: Jet
    direction: int
    floor: float = -np.inf  # below this it is undefined, or not monotone
    defined_below: bool = False


def _signed(walk: Walk, number: Array) -> int:
    if walk.reader.choices.holds(lambda: number < 0):
        return -1
    walk.reader.choices.forbid(number < 0, "")
    return 1


def _layer(walk: Walk, value: Any) -> tuple[Layer, Any] | None:
    """The last operation that made `value`, and its input, if it is monotone in that input."""
    for name, jet in _RISING.items():
        if inputs := walk.made_by(value, name):
            return Layer(jet, 1, _FLOORS.get(name, -np.inf)), inputs[0]
    if inputs := walk.made_by(value, "neg"):
        return Layer(lambda v: (-v, -1 + 0 * v), -1), inputs[0]
    if (inputs := walk.made_by(value, *_UNCHANGED)) and getattr(inputs[0], "size", 1) == 1:
        return Layer(lambda v: (v, 1 + 0 * v), 1), inputs[0]
    inputs = walk.made_by(value, "add", "sub", "mul", "div", "pow") or []
    if sum(map(is_constant, inputs)) != 1 or getattr(value, "size", 1) != 1:
        return None
    first = is_constant(inputs[0])
    number, inner = inputs[not first].reshape(()), inputs[first]
    if walk.made_by(value, "add", "sub"):
        turn, shift = (
            (-1, 1) if first and walk.made_by(value, "sub") else (1, -1 if walk.made_by(value, "sub") else 1)
        )
        return Layer(lambda v: (turn * v + shift * number, turn + 0 * v), turn), inner
    if first and not walk.made_by(value, "mul"):
        return None
    if walk.made_by(value, "pow"):  # a whole exponent is defined for a negative base too
        return Layer(_power(number), _signed(walk, number), 0, True), inner
    factor = number if walk.made_by(value, "mul") else 1 / number
    return Layer(lambda v: (factor * v, factor + 0 * v), _signed(walk, number)), inner


def inside(walk: Walk, value: Any, sign: int) -> tuple[Expression, Jet]:
    """An expression to minimise, and sign·value as a rising function of it."""
    layers, direction = [Layer(lambda v: (sign * v, sign + 0 * v), sign)], sign
    while found := _layer(walk, value):
        layer, value = found
        direction *= layer.direction
        if layer.floor > -np.inf and (direction > 0 or layer.defined_below):
            if not isinstance(value, Expression):
                raise UnreadableError("")
            below = walk.reader.range(value).lower < layer.floor
            walk.reader.choices.forbid(
                below, "its argument may leave its domain", "Bound x so that it cannot."
            )
        layers.append(layer)
    if isinstance(value, Unread):
        raise value.error
    if not isinstance(value, Expression) or value.size != 1 or value.is_complex:
        raise UnreadableError("")

    def jet(v: Array) -> tuple[Array, Array]:
        slope: Any = direction
        v = direction * v
        for layer in reversed(layers):
            v, rate = layer.jet(v)
            slope = slope * rate
        return v, slope

    return value.reshape(1) * direction, jet
