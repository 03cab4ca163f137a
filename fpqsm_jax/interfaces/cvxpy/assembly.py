"""Convex pieces and fractions as this package's sets and objectives."""

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ... import sets
from ..._core.patterns import library
from ...objectives import Objective, Ratio, WorstRatio
from ...problem import Problem
from .atoms import symmetric_part
from .branches import Branch, Fraction
from .limits import Contradiction, Limit, Piece, Semidefinite
from .scope import Expression, Point, Scope

_DENSE_UP_TO = 10**6  # entries; below this, a sparse matrix costs more to handle than it saves


def as_fraction(branch: Branch, scope: Scope) -> Fraction | None:
    """The branch as one fraction to lower, if its links are affine and can move into the numerator."""
    if not isinstance(branch.core, Fraction):
        return None
    top, bottom, positive = branch.core
    inner_side = branch.side
    for link in reversed(branch.links):
        if link.affine is None:
            return None
        (factor, offset), inner_side = link.affine, inner_side * link.direction
        top = cp.multiply(scope.constant(link.direction * factor), top)
        if link.data is offset:
            if bottom is not None and not bottom.is_affine():
                return None
            added = scope.constant(inner_side * offset)
            top = top + (added if bottom is None else cp.multiply(added, bottom))
    return Fraction(top, bottom, positive)


def objective_of(fractions: Sequence[Fraction], side: int, scope: Scope) -> Objective:
    """side · the largest entry of the fractions."""
    tops = [top if side > 0 else -top for top, _, _ in fractions]
    bottoms = [cp.Constant(1.0) if bottom is None else bottom for _, bottom, _ in fractions]
    if len(tops) == 1 and tops[0].size == bottoms[0].size == 1:
        return Ratio(scope.function(tops[0]), scope.function(bottoms[0]))
    shapes = [np.broadcast_shapes(top.shape, bottom.shape) for top, bottom in zip(tops, bottoms)]

    def joined(parts: Sequence[Expression]) -> Any:
        spread = lambda x, part, shape: jnp.broadcast_to(scope.value(part, x), shape).ravel()
        return lambda x: jnp.concatenate([spread(x, *pair) for pair in zip(parts, shapes)])

    return WorstRatio(joined(tops), joined(bottoms))


class Region:
    """Pieces sorted into one box, rows, and the other sets."""

    def __init__(self, scope: Scope, pieces: Iterable[Piece] = ()) -> None:
        self.scope = scope
        self.lower: Point = {name: np.full(v.shape, -np.inf) for name, v in scope.variables.items()}
        self.upper: Point = {name: np.full(v.shape, np.inf) for name, v in scope.variables.items()}
        self.rows: list[tuple[Any, Any, Any]] = []
        self.others: list[sets.Set] = []
        self.contradictions: list[Any] = []
        for piece in pieces:
            self._add(piece)

    def _add(self, piece: Piece) -> None:
        if isinstance(piece, Contradiction):
            self.contradictions.append(piece.holds)
        elif isinstance(piece, Semidefinite):
            for index in np.ndindex(piece.matrix.shape[:-2]):
                matrix = self.scope.function(piece.matrix[index] if index else piece.matrix)
                self.others.append(sets.MatrixInequality(lambda x, at=matrix: symmetric_part(at(x))))
        else:
            self._add_limit(piece)

    def _add_limit(self, limit: Limit) -> None:
        expression, xp = limit.expression, library(limit.lower, limit.upper)
        lower, upper = (xp.broadcast_to(bound, expression.shape) for bound in (limit.lower, limit.upper))
        if expression.size == 0 or (xp is np and np.isinf(lower).all() and np.isinf(upper).all()):
            return
        if isinstance(expression, cp.Variable):
            name = self.scope.names[expression.id]
            xp = library(lower, upper, self.lower[name], self.upper[name])
            self.lower[name] = xp.maximum(self.lower[name], lower)
            self.upper[name] = xp.minimum(self.upper[name], upper)
        elif expression.is_affine():
            matrix, offset = self.scope.coefficients(expression)
            self._add_rows(matrix, lower.ravel() - offset, upper.ravel() - offset)
        else:
            self.others.append(sets.Sublevel(self.scope.function(expression), upper.ravel()))

    def _add_rows(self, matrix: Any, lower: Any, upper: Any) -> None:
        """A row such as x[0] ≥ 1 joins the box, which gives the solver its sign and holds exactly."""
        if (
            sparse.issparse(matrix)
            and library(lower, upper, *self.lower.values(), *self.upper.values()) is np
        ):
            single = np.diff(matrix.indptr) == 1
            single[single] = np.abs(matrix.data[matrix.indptr[:-1][single]]) == 1  # so that nothing rounds
            if single.any():
                entries = matrix[np.flatnonzero(single)]
                low, high = np.sort([lower[single] * entries.data, upper[single] * entries.data], axis=0)
                self.lower = self._tightened(self.lower, np.maximum, entries.indices, low)
                self.upper = self._tightened(self.upper, np.minimum, entries.indices, high)
                rest = np.flatnonzero(~single)
                matrix, lower, upper = matrix[rest], lower[rest], upper[rest]
        if matrix.shape[0]:
            self.rows.append((matrix, lower, upper))

    def _tightened(self, bounds: Point, tighter: np.ufunc, columns: np.ndarray, values: np.ndarray) -> Point:
        flat = np.concatenate([bound.ravel() for bound in bounds.values()])
        tighter.at(flat, columns, values)
        parts = np.split(flat, list(self.scope.columns.values())[1:])
        return {name: part.reshape(bound.shape) for (name, bound), part in zip(bounds.items(), parts)}

    def is_plainly_empty(self) -> Any:
        crossed = [(self.lower[name] > self.upper[name]).any() for name in self.lower]
        flags = [*self.contradictions, *crossed]
        return library(*flags).stack(flags).any()

    def clipped(self, x: Point) -> Point:
        return {name: np.clip(np.asarray(x[name], float), self.lower[name], self.upper[name]) for name in x}

    def problem(self, objective: Objective, maximize: bool = False) -> Problem:
        rows, empty = list(self.rows), self.is_plainly_empty()
        if library(empty) is jnp or empty:  # as the row 0 ≤ −1
            upper = library(empty).where(empty, -1.0, np.inf).reshape(1)
            rows.append((sparse.csr_array((1, self.scope.size)), np.full(1, -np.inf), upper))
        # Rows that hold no data stay apart from the others, so that a batch shares them.
        groups = [[row for row in rows if sparse.issparse(row[0]) == fixed] for fixed in (True, False)]
        uncrossed = {
            name: library(low, self.upper[name]).maximum(low, self.upper[name])
            for name, low in self.lower.items()
        }
        constraints = [*(_polyhedron(group) for group in groups if group), *self.others]
        return Problem(objective, constraints, sets.Box(self.lower, uncrossed), maximize)


def _polyhedron(rows: Sequence[tuple[Any, Any, Any]]) -> sets.Polyhedron:
    matrices, lowers, uppers = zip(*rows)
    if sparse.issparse(matrices[0]):
        matrix = sparse.vstack(matrices, format="csr")
        matrix = matrix.toarray() if np.prod(matrix.shape) <= max(_DENSE_UP_TO, 2 * matrix.nnz) else matrix
    else:
        matrix = jnp.concatenate(matrices)
    xp = library(*lowers, *uppers)
    return sets.Polyhedron(matrix, xp.concatenate(lowers), xp.concatenate(uppers))
