"""A problem's constraints gathered into one standard form, from the pieces that its sets declare."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array, divide, epsilon
from ..problem import Problem
from ..sets.pieces import AbsoluteSum, Bounds, Curved, Extent, Opaque, Piece, Rows
from ..solution import Multipliers
from .scaling import variable_scale


class Model:
    """lower ≤ z ≤ upper, row_lower ≤ matrix·z ≤ row_upper, curved(z) ≤ level, and fixed points of `opaque`.

    z is x, then (if `lifted`) one variable for each |xⱼ − cⱼ| of an ℓ1 ball and, for a worst ratio,
    one for its level. A model lives inside one trace; it is never an argument of `jit`.
    """

    def __init__(self, problem: Problem, x: Array, lifted: bool, sparse: bool = False) -> None:
        self.problem, self.sign = problem, problem._sign
        self.objective = problem.objective._unkinked(self.sign) if lifted else problem.objective
        self.traits, self.dtype, self.eps = self.objective._traits(), x.dtype, epsilon(x)
        self.size = self.width = x.shape[0]
        self.ratios = self.objective._count()
        self._lifts: list[tuple[int, AbsoluteSum]] = []
        self._owned = [[self._expand(p, lifted) for p in member._pieces(x)] for member in problem._sets]
        self.has_level = lifted and self.ratios > 1
        self.width += self.has_level
        pieces = [piece for owned in self._owned for piece in owned]
        rows = [p for p in pieces if isinstance(p, Rows)]
        self.matrix = matrices.stack([p.matrix for p in rows], self.width, x.dtype, sparse)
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

    def _pad(self, values: Array, fill: float) -> Array:
        return jnp.pad(values, (0, self.width - self.size), constant_values=fill)

    def _gather_bounds(self, pieces: list[Piece]) -> None:
        upper = jnp.full(self.size, jnp.inf, self.dtype)
        lower = jnp.zeros_like(upper) if self.traits.nonnegative_x else -upper
        for piece in pieces:
            if isinstance(piece, Bounds | Extent):
                binds = isinstance(piece, Bounds) | (piece.lower == piece.upper)
                lower = jnp.where(binds & (piece.lower >= lower), piece.lower, lower)
                upper = jnp.where(binds & (piece.upper <= upper), piece.upper, upper)
        self.lower, self.upper = self._pad(lower, -np.inf), self._pad(upper, np.inf)
        for piece in pieces:
            if isinstance(piece, Extent):
                lower, upper = jnp.maximum(lower, piece.lower), jnp.minimum(upper, piece.upper)
        self.extent = Extent(self._pad(lower, -np.inf), self._pad(upper, np.inf))

    def _expand(self, piece: Piece, lifted: bool) -> Piece:
        if not isinstance(piece, AbsoluteSum):
            return piece
        if not lifted:
            return Curved(lambda x: jnp.sum(jnp.abs(x - piece.center), keepdims=True), piece.radius[None])
        n, first = self.size, self.width
        self._lifts.append((first, piece))
        self.width += n
        j, ones = np.arange(n), np.ones(n)
        # Row 0 is Σu ≤ radius; then x − u ≤ center, and −x − u ≤ −center.
        rows, columns = (
            np.r_[0 * j, 1 + j, 1 + j, 1 + n + j, 1 + n + j],
            np.r_[first + j, j, first + j, j, first + j],
        )
        data = jnp.asarray(np.r_[ones, ones, -ones, -ones, -ones], self.dtype)
        upper = jnp.concatenate([piece.radius[None], piece.center, -piece.center])
        upper = jnp.where((piece.radius > 0) & (piece.radius < jnp.inf), upper, jnp.inf)
        matrix = matrices.Sparse(data, jnp.asarray(rows), jnp.asarray(columns), (2 * n + 1, first + n))
        return _LiftRows(matrix, jnp.full_like(upper, -jnp.inf), upper)

    def lift(self, x: Array) -> Array:
        """A z for `x`."""
        z = self._pad(x, 0)
        for first, piece in self._lifts:
            spare = jnp.where(piece.radius < jnp.inf, piece.radius, 1) / (4 * self.size)
            z = z.at[first : first + self.size].set(jnp.abs(x - piece.center) + spare)
        return z

    def curved(self, z: Array) -> Array:
        return self._join(piece.function(z[: self.size]) for piece in self._curved)

    def undefined_by(self, x: Array) -> Array:
        """A direction away from where the curved constraints are defined."""
        known = [p.function for p in self._curved if hasattr(p.function, "undefined_by")]
        return sum((function.undefined_by(x) for function in known), jnp.zeros_like(x))  # type: ignore[attr-defined]

    def parts(self, z: Array) -> tuple[Array, Array]:
        """Numerators and denominators of the ratios whose largest is to be minimised."""
        tops, bottoms = self.objective._parts(z[: self.size])
        return self.sign * tops, bottoms

    def scale(self, z: Array) -> Array:
        bound = jnp.maximum(finite_size(self.extent.lower), finite_size(self.extent.upper))
        scale = variable_scale(self.magnitudes, self.row_limit, bound, z)
        reach = jnp.maximum(jnp.abs(self.extent.lower), jnp.abs(self.extent.upper))
        return jnp.where(reach > 0, jnp.minimum(scale, reach), scale)

    def row_excess(self, z: Array, floor: Array) -> Array:
        """Each row's violation over the size of its terms, with |z| counted as at least `floor`."""
        y = matrices.times(self.matrix, z)
        excess = jnp.maximum(self.row_lower - y, y - self.row_upper)
        terms = matrices.times(self.magnitudes, jnp.maximum(jnp.abs(z), floor))
        return jnp.where(excess > 0, divide(excess, terms + excess), 0)

    def attribute(self, rows: Array, bounds: Array, curved: Array) -> list[Array]:
        """Signed multipliers of the model's constraints, as one vector for each set."""
        bounds, result = bounds[: self.size], []
        row = curve = 0
        for owned in self._owned:
            parts = []
            for piece in owned:
                if isinstance(piece, Rows):
                    count = piece.matrix.shape[0]
                    parts.append(rows[row : row + (1 if isinstance(piece, _LiftRows) else count)])
                    row += count
                elif isinstance(piece, Curved):
                    parts.append(curved[curve : curve + piece.level.shape[0]])
                    curve += piece.level.shape[0]
                elif isinstance(piece, Bounds):
                    at_upper, at_lower = (
                        piece.upper == self.upper[: self.size],
                        piece.lower == self.lower[: self.size],
                    )
                    parts.append(jnp.where(jnp.where(bounds > 0, at_upper, at_lower), bounds, 0))
                    bounds = bounds - parts[-1]  # a bound that two sets share goes to the first
            result.append(self._join(parts))
        return result

    def multipliers(self, rows: Array, bounds: Array, curved: Array) -> Multipliers:
        found, count = self.attribute(rows, bounds, curved), len(self.problem.constraints)
        return Multipliers(tuple(found[:count]), found[count] if len(found) > count else None)

    def involved(self, rows: Array, bounds: Array, curved: Array) -> Array:
        """Which sets have a nonzero multiplier, or a part in crossed bounds."""
        crossed = jnp.any(self.crossed)
        sides = [jnp.where(crossed, side * self.crossed, bounds) for side in (-1, 1)]
        per_set = zip(*(self.attribute(rows, side, curved) for side in sides))
        return jnp.array([jnp.any(low != 0) | jnp.any(high != 0) for low, high in per_set], bool)


class _LiftRows(Rows):
    """Rows of which only the first is the user's."""


def finite_size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)


def _meet(lower: Array, upper: Array, eps: float) -> Array:
    return jnp.isfinite(upper) & (jnp.abs(upper - lower) <= 8 * eps * jnp.abs(upper))
