"""The structure that a set can declare, for methods that use more than its mapping."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._core.arrays import Array
from .._core.matrix import Matrix, times
from ..reading.expression import Expression
from ..reading.reader import Cone, Reader


class Bounds(NamedTuple):
    """lower ≤ x ≤ upper."""

    lower: Array
    upper: Array


class Extent(NamedTuple):
    """Bounds that the other pieces imply. They give scales and signs, and fix x where they meet."""

    lower: Array
    upper: Array


class Rows(NamedTuple):
    """lower ≤ matrix·x ≤ upper."""

    matrix: Matrix
    lower: Array
    upper: Array


class Curved(NamedTuple):
    """function(x) ≤ level, for a convex function with `level`'s shape."""

    function: Callable[[Array], Array]
    level: Array
    cone: Callable[[Reader, Expression], Cone] | None = None  # the same set, for an expression in place of x


class AbsoluteSum(NamedTuple):
    """Σ|x − center| ≤ radius."""

    center: Array
    radius: Array


class Opaque(NamedTuple):
    """mapping(x) = x, for a nonexpansive mapping."""

    mapping: Callable[[Array], Array]


Piece: TypeAlias = Bounds | Extent | Rows | Curved | AbsoluteSum | Opaque


def shifted(piece: Piece, offset: Array) -> Piece:
    """The piece, translated by `offset`."""
    if isinstance(piece, Curved):
        own = piece.cone
        cone = None if own is None else lambda reader, x: own(reader, x - reader.constant(offset))
        return piece._replace(function=lambda x: piece.function(x - offset), cone=cone)
    if isinstance(piece, AbsoluteSum):
        return piece._replace(center=piece.center + offset)
    if isinstance(piece, Opaque):
        return Opaque(lambda x: piece.mapping(x - offset) + offset)
    shift = times(piece.matrix, offset) if isinstance(piece, Rows) else offset
    return piece._replace(lower=piece.lower + shift, upper=piece.upper + shift)
