"""From the program's answer to the user's: a bound on the value, and multipliers for each set."""

import numpy as np

from .._core.arrays import Array
from .._core.patterns import join, library
from ..sets.pieces import Bounds, Curved, Rows
from ..solution import Multipliers
from .assembly import Place
from .program import Program
from .reading import Stated


def pruned(certificate: Array, sizes: Array, tol: Array) -> Array:
    """Without the entries that an interior point keeps from being zero, and with the largest term 1."""
    xp = library(certificate)
    terms = xp.abs(certificate) * sizes
    return xp.where(terms > 100 * tol * terms.max(), certificate, 0) / terms.max()


def _of_limit(program: Program, dual: Array, place: Place) -> Array:
    own = dual[program.parts.rows(place)].reshape(place.shape)
    return own[0] if place.kind == "second-order" else own


def _net(program: Program, dual: Array, places: list[tuple[int, Place]], shape: int | tuple[()]) -> Array:
    """Positive at an upper limit, and negative at a lower one."""
    parts = (sign * _of_limit(program, dual, place) for sign, place in places)
    return sum(parts, program.xp.zeros(shape, dual.dtype))


def row_weights(program: Program, dual: Array) -> tuple[Array, ...]:
    """The multipliers of each `Rows` piece."""
    pairs = (pair for owned in zip(program.reading.sets, program.places) for pair in zip(*owned))
    return tuple(
        _net(program, dual, places, len(s.piece.lower)) for s, places in pairs if isinstance(s.piece, Rows)
    )


def multipliers(program: Program, dual: Array, x: Array) -> tuple[Multipliers, Array]:
    """Each set's multipliers, and which sets have any that are not zero."""
    xp, reading = program.xp, program.reading
    bounds, found = _net(program, dual, program.bounds, len(x)), []
    for owned, places in zip(reading.sets, program.places):
        parts = []
        for stated, own in zip(owned, places):
            piece = stated.piece
            if isinstance(piece, Bounds):
                is_its = xp.where(bounds > 0, piece.upper == reading.upper, piece.lower == reading.lower)
                parts.append(xp.where(is_its, bounds, 0))
                bounds = bounds - parts[-1]  # a bound that two sets share goes to the first
            elif own or isinstance(piece, Rows):
                parts.append(
                    _net(program, dual, own, len(piece.lower) if isinstance(piece, Rows) else ())
                    * _rate(program, stated, x)
                )
        matrices = [part for part in parts if part.ndim == 2]
        found.append(matrices[0] if matrices else join(parts or [x[:0]]))
    conflict = xp.asarray([xp.any(part != 0) for part in found], bool)
    # Bounds of two sets that cross have multipliers that cancel.
    crossed = reading.lower > reading.upper
    for index, owned in enumerate(reading.sets):
        for piece in (stated.piece for stated in owned if isinstance(stated.piece, Bounds)):
            is_its = xp.any(crossed & ((piece.lower == reading.lower) | (piece.upper == reading.upper)))
            conflict = conflict | (is_its & (np.arange(len(found)) == index))
    count = len(program.problem.constraints)
    return Multipliers(tuple(found[:count]), found[count] if len(found) > count else None), conflict


def _rate(program: Program, stated: Stated, x: Array) -> Array | int:
    """A quotient's level enters its row times the denominator."""
    if stated.rate is None:
        return 1
    assert isinstance(stated.piece, Curved)
    return stated.rate(x)
