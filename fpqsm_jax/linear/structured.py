"""Dense features and many lifted variables: those are eliminated before one small Cholesky factorisation.

A step costs about features × n², and memory grows linearly with the number of scenarios.
"""

import numpy as np

from .._core.arrays import Array
from .._core.factorising import factorise
from .._core.matrix import cross
from .._core.patterns import Pattern, add_up, join, library, take
from ..program.cones import Cones, Weights, gather
from ..program.matrix import Hessian, Matrix, padded
from .base import BackEnd, Damping, Solve
from .dense import factorised, semidefinite_gram
from .elimination import MOST_NEIGHBOURS, Elimination, merged, pairs_within, part_of

_LONGEST_ROW = 12  # entries; a longer row would fill the system, so it goes to the border


class _Laid(Matrix):
    """With the features as one dense matrix over the core, and the rows of the semidefinite cones."""

    def __init__(self, matrix: Matrix, features: Array, semidefinite: list[Array]) -> None:
        self.__dict__.update(matrix.__dict__, over_core=features, semidefinite=semidefinite)


class Structured(BackEnd):
    """Sources are the core variables, the local ones that are eliminated, and the features."""

    name = "dense normal equations, after eliminating the lifted variables"

    def __init__(self, cones: Cones, pattern: Pattern, width: int, first_lifted: int) -> None:
        super().__init__(cones)
        rows, columns, self.sources = pattern.rows, pattern.columns, pattern.shape[1]
        # Each second-order cone gives one more row: its own, summed with the spike as weights.
        in_cone, extra = [np.full(cones.linear, -1)], cones.size
        for size, count in cones.second_order:
            in_cone.append(np.tile(extra + np.arange(count), size))
            extra += count
        self.first_matrix = sum(map(len, in_cone))
        plain = np.flatnonzero(rows < self.first_matrix)
        self.spiked = plain[rows[plain] >= cones.linear]
        self.plain, self.spike_places = plain, rows[self.spiked] - cones.linear
        self.rows = np.r_[rows[plain], np.concatenate(in_cone)[rows[self.spiked]]]
        self.columns, self.extra = np.r_[columns[plain], columns[self.spiked]], extra - cones.size
        is_long = np.bincount(self.rows, minlength=extra) > _LONGEST_ROW
        is_head = (
            np.r_[
                np.zeros(cones.linear),
                *(np.eye(*(shape[0], 1)).repeat(shape[1]) for shape in cones.second_order),
            ]
            > 0
        )
        is_long[: self.first_matrix] &= ~is_head  # a head's weight is negative, which the border cannot take
        self.long_rows, short = np.flatnonzero(is_long), np.flatnonzero(~is_long[self.rows])
        self.long_entries = np.flatnonzero(is_long[self.rows])
        self.border = Pattern(
            np.searchsorted(self.long_rows, self.rows[self.long_entries]),
            self.columns[self.long_entries],
            (len(self.long_rows), self.sources),
        )
        self.pairs = tuple(short[side] for side in pairs_within(self.rows[short]))
        everything = np.arange(width)
        normal, self.places = merged(
            *(np.r_[self.columns[side], everything] for side in self.pairs), self.sources
        )
        order = np.argsort(self.places[: len(self.pairs[0])], kind="stable")
        self.pairs, self.places = tuple(side[order] for side in self.pairs), self.places[order]
        self.count = len(normal.rows)

        in_core = (everything < first_lifted) | (
            np.bincount(normal.rows, minlength=self.sources)[:width] > 2 * MOST_NEIGHBOURS
        )
        long_head = np.isin(rows, np.flatnonzero(is_head)[is_long[cones.size :]])
        tied = columns[(rows >= self.first_matrix) | long_head]
        in_core[tied[tied < width]] = True
        self.core, self.local = np.flatnonzero(in_core), np.flatnonzero(~in_core)
        self.outer = np.r_[self.core, width : self.sources]
        self.outer_outer, self.local_outer = (
            part_of(normal, self.outer, self.outer),
            part_of(normal, self.local, self.outer),
        )
        self.local_local, self.local_entries = part_of(normal, self.local, self.local)
        self.elimination = Elimination(self.local_local)
        self.matrix_rows = part_of(pattern, np.arange(self.first_matrix, cones.size), self.outer)
        self.order = np.argsort(np.r_[self.core, self.local])

    def adopt(self, matrix: Matrix) -> Matrix:
        size = len(self.core)
        basis = join([np.eye(size, dtype=matrix.data.dtype), matrix.dense_features(size)])
        pattern, entries = self.matrix_rows
        rows = pattern.product(take(matrix.data, entries))(basis) if self.cones.semidefinite else basis[:0]
        return _Laid(matrix, basis, Cones(0, (), self.cones.semidefinite).split(rows)[2])

    def factorise(self, matrix: Matrix, weights: Weights, hessian: Hessian, damping: Damping) -> Solve:
        assert isinstance(matrix, _Laid)
        xp, basis, size = library(weights.diagonal), matrix.over_core, len(self.core)
        data, row_weights = take(matrix.data, self.plain), weights.diagonal
        if self.extra:
            data = join(
                [data, take(matrix.data, self.spiked) * take(gather(list(weights.spikes)), self.spike_places)]
            )
            row_weights = join([row_weights, np.ones(self.extra, data.dtype)])
        first, second = self.pairs
        products = take(data, first) * take(data, second) * take(row_weights, self.rows[first])
        entries = add_up(products, self.places, self.count)
        block = lambda part: part[0].product(take(entries, part[1]))
        image = block(self.outer_outer)(basis)
        roots = xp.sqrt(take(row_weights, self.long_rows))
        border = self.border.dense(take(data, self.long_entries)).T * roots  # a column for each long row
        reduced = cross(basis, take(border, self.outer)) if len(self.long_rows) else border[:size]
        if len(self.local):
            on_diagonal = self.local_local.rows == self.local_local.columns
            own = take(entries, self.local_entries)
            ridge = take(damping.ridge, self.local[self.local_local.rows])
            solve_local = self.elimination.factorise(
                xp.where(on_diagonal, own * (1 + damping.relative) + ridge, own)
            )
            to_local = block(self.local_outer)
            to_outer = self.local_outer[0].transposed.product(take(entries, self.local_outer[1]))
            image = image - to_outer(solve_local(to_local(basis)))
        normal = image[:size] + cross(basis[size:], image[size:]) if len(basis) > size else image
        for rows, cone in zip(matrix.semidefinite, weights.bases):
            normal = normal + semidefinite_gram(rows, *cone)
        if len(self.long_rows):
            corner = np.eye(len(self.long_rows), dtype=data.dtype)
            if len(self.local):
                local_border = take(border, self.local)
                responses = solve_local(local_border)
                corner = corner + cross(local_border, responses)
                reduced = reduced - cross(basis, to_outer(responses))
            solve_corner = factorise(corner) if len(corner) > 1 else lambda rhs: rhs / corner[0]
            normal = normal + reduced @ solve_corner(reduced.T)
        solve_core = factorised(normal, hessian, damping._replace(ridge=take(damping.ridge, self.core)))
        # A long linear row keeps its multiplier as an unknown, since its weight may be huge.
        held = self.long_rows[self.long_rows < self.cones.linear]
        is_held = np.isin(np.arange(self.cones.size), held)

        def solve(first: Array, second: Array) -> tuple[Array, Array]:
            pushed = self.cones.weigh(weights, second)
            rhs = matrix.to_sources(xp.where(is_held, 0, pushed) if len(held) else pushed) + padded(
                first, self.sources
            )
            outer, stretch = take(rhs, self.outer), -roots * padded(take(second, held), len(roots))
            if len(self.local):
                moved = solve_local(take(rhs, self.local))
                outer = outer - to_outer(moved)
                stretch = stretch + cross(local_border, moved) if len(roots) else stretch
            rhs = cross(basis, outer)
            core = solve_core(rhs - reduced @ solve_corner(stretch) if len(roots) else rhs)
            outer = join([core, basis[size:] @ core])
            force = solve_corner(core @ reduced + stretch) if len(roots) else roots
            dz = core
            if len(self.local):
                moved = moved - solve_local(to_local(outer))
                dz = take(join([core, moved - responses @ force if len(roots) else moved]), self.order)
            dual = self.cones.weigh(weights, second - matrix.of_sources(join([dz, outer[size:]])))
            if len(held):
                dual = xp.where(is_held, add_up(-(roots * force)[: len(held)], held, self.cones.size), dual)
            return dz, dual

        return solve
