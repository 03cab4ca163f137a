"""Smooth functions of one number, each with its first two derivatives."""

import functools

import numpy as np

from .._core.arrays import Array, Operand
from .._core.patterns import library
from . import atoms
from .choices import UnreadableError
from .expression import Expression
from .reader import Reader

Jet = tuple[Array, Array, Array]


def _exp(w: Array) -> Jet:
    value = library(w).exp(w)
    return value, value, value


def _negative_log(w: Array) -> Jet:
    return -library(w).log(w), -1 / w, 1 / w**2


def _power(exponent: Array, sign: int, w: Array) -> Jet:
    slope = sign * exponent * w ** (exponent - 1)
    return sign * w**exponent, slope, slope * (exponent - 1) / w


def _softplus(w: Array) -> Jet:
    xp = library(w)
    slope = (1 + xp.tanh(w / 2)) / 2
    return xp.logaddexp(w, 0), slope, slope * (1 - slope)


def _negative_entropy(w: Array) -> Jet:
    logarithm = library(w).log(w)
    return w * logarithm, logarithm + 1, 1 / w


def exp(reader: Reader, value: Expression, checked: bool = True) -> Expression:
    return atoms.curve(reader, "exp", value, _exp, 1, positive=False, checked=checked)


def log(reader: Reader, value: Expression) -> Expression:
    return -atoms.curve(reader, "log", value, _negative_log, -1)


def softplus(reader: Reader, value: Expression) -> Expression:
    return atoms.curve(reader, "softplus", value, _softplus, 1, positive=False)


def x_log_x(reader: Reader, value: Expression) -> Expression:
    return atoms.curve(reader, "x·log(x)", value, _negative_entropy, 0)


def power(reader: Reader, base: Expression, exponent: Operand) -> Expression:
    """For a base that cannot be negative, or at which the power is then undefined."""
    exponent = library(exponent).asarray(exponent, reader.dtype)
    base = base.broadcast(np.broadcast_shapes(base.shape, exponent.shape))
    exponent = library(exponent).broadcast_to(exponent, base.shape)
    for within, sign, slope in (
        (lambda: (exponent >= 0) & (exponent <= 1), -1, -1),
        (lambda: exponent >= 1, 1, 1),
        (lambda: exponent <= 0, 1, -1),
    ):
        if reader.choices.holds(within):
            if slope > 0 and not reader.is_affine(base):  # a convex base gives no convex domain
                reader.choices.forbid(reader.range(base).lower < 0, "the base of the power may be negative")
            return atoms.curve(reader, "power", base, functools.partial(_power, exponent, sign), slope) * sign
    raise UnreadableError("its exponents are traced, or give powers that bend both ways")
