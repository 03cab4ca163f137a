"""What the structured back end works out from the pattern alone."""

from typing import NamedTuple

import numpy as np

from .._core.patterns import Indices, Pattern
from ..program.cones import Cones
from .elimination import MOST_NEIGHBOURS, merged, pairs_within, part_of

_LONGEST_ROW = 12  # entries; a longer row would fill the system, so it goes to the border


class Rows(NamedTuple):
    """The matrix's rows, then one for each second-order cone: the sum of its own, weighted by the spike."""

    plain: Indices  # entries of the matrix
    spiked: Indices
    rows: Indices  # of both kinds of entry
    columns: Indices
    is_long: np.ndarray
    heads: Indices  # the row of each second-order cone's head

    @staticmethod
    def of(cones: Cones, pattern: Pattern) -> "Rows":
        owners, heads, count = [np.full(cones.linear, -1)], [np.zeros(0, int)], cones.size
        for size, columns in cones.second_order:
            heads.append(sum(map(len, owners)) + np.arange(columns))
            owners.append(np.tile(count + np.arange(columns), size))
            count += columns
        owner = np.concatenate(owners)
        plain = np.flatnonzero(pattern.rows < len(owner))
        spiked = plain[pattern.rows[plain] >= cones.linear]
        rows = np.r_[pattern.rows[plain], owner[pattern.rows[spiked]]]
        is_long = np.bincount(rows, minlength=count) > _LONGEST_ROW
        is_long[np.concatenate(heads)] = False  # a head's weight is negative, which the border cannot take
        return Rows(
            plain, spiked, rows, pattern.columns[np.r_[plain, spiked]], is_long, np.concatenate(heads)
        )


class Sums(NamedTuple):
    """A matrix each of whose entries is a sum of products of pairs."""

    pattern: Pattern
    pairs: tuple[Indices, Indices]
    places: Indices

    @staticmethod
    def of(groups: Indices, columns: Indices, size: int, more: tuple[Indices, Indices]) -> "Sums":
        """Pairs are those within a group. The entries `more` come after them in `places`."""
        first, second = pairs_within(groups)
        pattern, places = merged(np.r_[columns[first], more[0]], np.r_[columns[second], more[1]], size)
        # In this order the pairs of one block of rows read and write slices.
        order = np.lexsort((first, _kinds(groups)[second], _kinds(groups)[first]))
        return Sums(pattern, (first[order], second[order]), np.r_[places[order], places[len(first) :]])


def _kinds(groups: Indices) -> Indices:
    """Each entry's place within its group."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    places = np.empty_like(order)
    places[order] = np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups[order]]
    return places


class Layout:
    """Sources are the core variables, the local ones that are eliminated, and the features."""

    def __init__(self, cones: Cones, pattern: Pattern, width: int, first_lifted: int) -> None:
        self.rows = rows = Rows.of(cones, pattern)
        sources, variables = pattern.shape[1], np.arange(width)
        self.long_rows, in_long = np.flatnonzero(rows.is_long), rows.is_long[rows.rows]
        self.long_entries, self.short = np.flatnonzero(in_long), np.flatnonzero(~in_long)
        columns = np.searchsorted(self.long_rows, rows.rows[in_long])
        self.border = Pattern(rows.columns[in_long], columns, (sources, len(self.long_rows)))
        self.normal = Sums.of(
            rows.rows[self.short], rows.columns[self.short], sources, (variables, variables)
        )
        normal, first_matrix = self.normal.pattern, cones.size - sum(side**2 for side in cones.semidefinite)

        in_core = (variables < first_lifted) | (np.bincount(normal.rows)[:width] > 2 * MOST_NEIGHBOURS)
        long_head = np.isin(pattern.rows, rows.heads[rows.is_long[cones.size :]])
        tied = pattern.columns[(pattern.rows >= first_matrix) | long_head]
        in_core[tied[tied < width]] = True
        self.core, self.local = np.flatnonzero(in_core), np.flatnonzero(~in_core)
        self.outer, self.order = np.r_[self.core, width:sources], np.argsort(np.r_[self.core, self.local])
        self.matrix_rows = part_of(pattern, np.arange(first_matrix, cones.size), self.outer)
        self.among_local, self.local_entries = part_of(normal, self.local, self.local)
        self.links, self.link_entries = part_of(normal, self.local, self.outer)
        own, self.outer_entries = part_of(normal, self.outer, self.outer)
        # Local variables with no local neighbours leave a sparse system. Others act on the features
        # as a whole.
        self.is_diagonal = len(self.local_entries) == len(self.local)
        folded = slice(None) if self.is_diagonal else slice(0)
        self.reduced = Sums.of(
            self.links.rows[folded], self.links.columns[folded], len(self.outer), (own.rows, own.columns)
        )
        core, features = np.arange(len(self.core)), np.arange(len(self.core), len(self.outer))
        blocks = (core, core), (features, core), (features, features)
        self.core_core, self.feature_core, self.feature_feature = (
            part_of(self.reduced.pattern, *b) for b in blocks
        )
