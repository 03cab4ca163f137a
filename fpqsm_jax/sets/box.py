"""Bounds on each variable."""

from typing import Any

import jax
import numpy as np

from .._core.arrays import Array, PyTree, as_real, is_traced, namespace, to_numpy
from .._core.checks import LOWER_BOUND, UPPER_BOUND
from .._core.labels import Source, is_labelled, reordered, without_labels
from .._core.layout import Layout, as_tree
from .base import Projection
from .pieces import Bounds, Piece


class Box(Projection):
    """lower ≤ x ≤ upper. Each bound is a number, an array or a pytree like x, and may be infinite.

    For a complex x they bound the real and the imaginary parts alike.
    """

    lower: PyTree
    upper: PyTree
    limits = {"lower": LOWER_BOUND, "upper": UPPER_BOUND}
    like_x = ("lower", "upper")

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self._store(lower=as_tree("Box: lower", lower, as_real), upper=as_tree("Box: upper", upper, as_real))
        if not is_traced(self):
            for low, high in self._pairs():
                _check_order(low, high)

    def _pairs(self) -> list[tuple[Array, Array]]:
        lows, highs = (jax.tree.leaves(bound, is_leaf=is_labelled) for bound in (self.lower, self.upper))
        return list(zip(lows, highs)) if len(lows) == len(highs) else [(a, b) for a in lows for b in highs]

    def _valid(self) -> Array:
        return super()._valid() & (self.lower <= self.upper).all()

    def _bind(self, layout: Layout, x: Array) -> "Box":
        return self._replace(
            lower=layout.spread("Box: lower", self.lower, x, each_part=True),
            upper=layout.spread("Box: upper", self.upper, x, each_part=True),
        )

    def _apply(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.where(x < self.lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return (Bounds(self.lower, self.upper),)


def _check_order(lower: Any, upper: Any) -> None:
    if is_labelled(lower) and is_labelled(upper):
        for axis in range(-min(len(lower.axes), len(upper.axes)), 0):
            upper = reordered("Box: upper", upper, axis, Source("Box: lower", lower.axes[axis]))
    lower, upper = map(to_numpy, without_labels((lower, upper)))
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        raise ValueError(
            f"Box: lower has shape {lower.shape} and upper has shape {upper.shape}. Give them one shape."
        ) from None
    if (crossed := lower > upper).any():
        raise ValueError(
            f"Box: lower must not exceed upper, got {lower[crossed][0]} > {upper[crossed][0]}. "
            "Swap them, or put conflicting limits in LeastViolation([Polyhedron(...)])."
        )
