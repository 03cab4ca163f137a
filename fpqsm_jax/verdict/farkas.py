"""Checking a certificate that linear limits conflict, on the user's own rows and bounds."""

import numpy as np

from .._core import matrix as matrices
from .._core.arrays import Array
from .._core.patterns import library
from ..problem import Problem
from ..sets.pieces import Bounds, Extent, Rows


def refutes(problem: Problem, weights: tuple[Array, ...], reach: Array) -> Array:
    """Whether the rows, added up with these weights, fail at every x within its bounds and ±`reach`.

    `weights` holds one vector for each `Rows` piece, positive at upper limits. If the sets have other
    pieces, their part of the certificate is in the lifted program, and this check has nothing to say.
    """
    xp, pieces = library(reach), [piece for member in problem._sets for piece in member._pieces(reach)]
    if not all(isinstance(piece, Rows | Bounds | Extent) for piece in pieces):
        return xp.asarray(True)
    slope, limit = xp.zeros_like(reach), 0.0
    for rows, y in zip((piece for piece in pieces if isinstance(piece, Rows)), weights):
        slope = slope + matrices.transpose_times(rows.matrix, y)
        limit = limit + (y * xp.where(y > 0, rows.upper, xp.where(y < 0, rows.lower, 0))).sum()
    lower = xp.full_like(reach, 0 if problem.objective._traits().nonnegative_x else -np.inf)
    upper, crossed = xp.full_like(reach, np.inf), xp.asarray(False)
    for piece in pieces:
        if isinstance(piece, Rows):
            crossed = crossed | xp.any(piece.lower > piece.upper)
        elif isinstance(piece, Bounds | Extent):
            lower, upper = xp.maximum(lower, piece.lower), xp.minimum(upper, piece.upper)
    corner = xp.clip(xp.where(slope > 0, -reach, reach), lower, upper)
    return crossed | xp.any(lower > upper) | ((slope * corner).sum() > limit)
