"""A problem's constraints gathered into one standard form, from the pieces that its sets declare."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._core import matrix as matrices
from .._core.arrays import Array, divide, epsilon
from ..problem import Problem
from ..sets.pieces import AbsoluteSum, Bounds, Curved, Extent, Opaque, Piece, Rows
from .scaling import variable_scale


class Model:
    """lower ≤ x ≤ upper, row_lower ≤ matrix·x ≤ row_upper, curved(x) ≤ level, and fixed points of `opaque`.

    A model lives inside one trace; it is never an argument of `jit`.
    """

    def __init__(self, problem: Problem, x: Array, sparse: bool = False) -> None:
        self.problem, self.sign = problem, problem._sign
        self.objective = problem.objective
        self.traits, self.dtype, self.eps = self.objective._traits(), x.dtype, epsilon(x)
        self.size = x.shape[0]
        self.ratios = self.objective._count()
        pieces = [_as_curved(piece) for member in problem._sets for piece in member._pieces(x)]
        rows = [p for p in pieces if isinstance(p, Rows)]
        self.matrix = matrices.stack([p.matrix for p in rows], self.size, x.dtype, sparse)
        self.row_lower, self.row_upper = self._join(p.lower for p in rows), self._join(p.upper for p in rows)
        self._curved = [p for p in pieces if isinstance(p, Curved)]
        self.level = self._join(p.level for p in self._curved)
        self.opaque: list[Callable[[Array], Array]] = [p.mapping for p in pieces if isinstance(p, Opaque)]
        self._gather_bounds(pieces)
        self.magnitudes = matrices.entrywise(jnp.abs, self.matrix)
        self.row_limit = jnp.maximum(finite_size(self.row_lower), finite_size(self.row_upper))
        self.equal_rows = _meet(self.row_lower, self.row_upper, self.eps)
        self.fixed = _meet(self.lower, self.upper, self.eps)
        self.crossed = (self.lower > self.upper) & ~self.fixed  # by bounds from different sets

    def _join(self, parts: Any) -> Array:
        return jnp.concatenate([jnp.zeros(0, self.dtype), *parts])

    def _gather_bounds(self, pieces: list[Piece]) -> None:
        upper = jnp.full(self.size, jnp.inf, self.dtype)
        lower = jnp.zeros_like(upper) if self.traits.nonnegative_x else -upper
        for piece in pieces:
            if isinstance(piece, Bounds | Extent):
                binds = isinstance(piece, Bounds) | (piece.lower == piece.upper)
                lower = jnp.where(binds & (piece.lower >= lower), piece.lower, lower)
                upper = jnp.where(binds & (piece.upper <= upper), piece.upper, upper)
        self.lower, self.upper = lower, upper
        for piece in pieces:
            if isinstance(piece, Extent):
                lower, upper = jnp.maximum(lower, piece.lower), jnp.minimum(upper, piece.upper)
        self.extent = Extent(lower, upper)

    def curved(self, x: Array) -> Array:
        return self._join(piece.function(x) for piece in self._curved)

    def undefined_by(self, x: Array) -> Array:
        """A direction away from where the curved constraints are defined."""
        known = [p.function for p in self._curved if hasattr(p.function, "undefined_by")]
        return sum((function.undefined_by(x) for function in known), jnp.zeros_like(x))  # type: ignore[attr-defined]

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Numerators and denominators of the ratios whose largest is to be minimised."""
        tops, bottoms = self.objective._parts(x)
        return self.sign * tops, bottoms

    def scale(self, x: Array) -> Array:
        bound = jnp.maximum(finite_size(self.extent.lower), finite_size(self.extent.upper))
        scale = variable_scale(self.magnitudes, self.row_limit, bound, x)
        reach = jnp.maximum(jnp.abs(self.extent.lower), jnp.abs(self.extent.upper))
        return jnp.where(reach > 0, jnp.minimum(scale, reach), scale)

    def row_excess(self, x: Array, floor: Array) -> Array:
        """Each row's violation over the size of its terms, with |x| counted as at least `floor`."""
        y = matrices.times(self.matrix, x)
        excess = jnp.maximum(self.row_lower - y, y - self.row_upper)
        terms = matrices.times(self.magnitudes, jnp.maximum(jnp.abs(x), floor))
        return jnp.where(excess > 0, divide(excess, terms + excess), 0)


def _as_curved(piece: Piece) -> Piece:
    if not isinstance(piece, AbsoluteSum):
        return piece
    return Curved(lambda x: jnp.sum(jnp.abs(x - piece.center), keepdims=True), piece.radius[None])


def finite_size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)


def _meet(lower: Array, upper: Array, eps: float) -> Array:
    return jnp.isfinite(upper) & (jnp.abs(upper - lower) <= 8 * eps * jnp.abs(upper))
