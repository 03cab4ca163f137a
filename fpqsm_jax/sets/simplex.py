"""Nonnegative vectors with a given sum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, like, namespace, positive_part
from .._core.checks import NONNEGATIVE, real
from .._core.layout import Layout
from .base import Projection
from .pieces import Bounds, Extent, Piece, Rows

_SORT_FROM = 32  # below this, comparing all pairs beats XLA's sort, most of all in a batch


class Simplex(Projection):
    """x ≥ 0 and Σx = total."""

    total: Array
    limits = {"total": NONNEGATIVE}

    def __init__(self, total: Any = 1.0) -> None:
        self._store(total=real("Simplex: total", total, 0))

    def _bind(self, layout: Layout, x: Array) -> "Simplex":
        return self._replace(total=like(self.total, x))

    def _apply(self, x: Array) -> Array:
        return positive_part(x - threshold(x, self.total))

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        zeros, total = np.zeros(x.shape, x.dtype), self.total[None]
        return (
            Rows(zeros[None] + 1, total, total),
            Bounds(zeros, zeros + np.inf),
            Extent(zeros, zeros + total),
        )


def threshold(x: Array, total: Array) -> Array:
    """The t with Σ max(x − t, 0) = total: the largest of (sum of the k largest − total) / k."""
    xp, size = namespace(x), x.shape[0]
    if isinstance(x, jax.Array) and size < _SORT_FROM:
        above = x[:, None] >= x[None, :]
        return jnp.max((jnp.sum(jnp.where(above, x[:, None], 0), 0) - total) / jnp.sum(above, 0, x.dtype))
    counts = xp.cumulative_sum(xp.ones_like(x))
    return xp.max((xp.cumulative_sum(-xp.sort(-x)) - total) / counts)
