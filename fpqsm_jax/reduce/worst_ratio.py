"""The largest of several ratios, as the sequence of programs of Crouzeix, Ferland and Schaible (1985).

At a level θ and weights w, the program is the least γ with aᵢ − θ·bᵢ ≤ (γ − θ)·wᵢ. Its solution has a worst
ratio below θ unless θ is optimal. That ratio is the next level, and its denominators are the next weights.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, divide
from .._core.patterns import Pattern, add_up, join, library, take
from ..conic import Evaluation, Iterate, Scales
from ..reading.expression import Expression
from ..reading.reader import Lifted
from .assembly import Assembly, Role
from .reading import Limit

# A program is solved until its gap is this share of its gain θ − γ, so that most of that gain is made.
_SOLVED_TO = 0.5


class Level(NamedTuple):
    value: Array
    weights: Array


class WorstRatioRows:
    def __init__(self, rows: Assembly, tops: Expression, bottoms: Expression) -> None:
        self._assembly, self._bottoms = rows, bottoms
        self.variable = rows.use(rows.reader.add(Lifted(1, None, "level")), Role.NUMERATOR)
        self._ratios = rows.add(Limit(-rows.use(tops, Role.NUMERATOR)), Role.FORM)
        self._positive = rows.add(Limit(bottoms), Role.FORM)

    def whole_pattern(self) -> Pattern:
        """The closed assembly's, then the entries that the level scales, then those of the weights."""
        own, rows = self._assembly.pattern, self._ratios.rows
        more = self._assembly.pattern_of([(rows, self._bottoms), (rows, self.variable.broadcast(rows.shape))])
        self._gamma = int(more.columns[-1])
        return Pattern(np.r_[own.rows, more.rows], np.r_[own.columns, more.columns], own.shape)

    def with_level(self, data: Array, b: Array, level: Level | None) -> tuple[Array, Array]:
        value, weights = level or Level(data.dtype.type(0), np.zeros(self._bottoms.size, data.dtype))
        b = b + add_up(value * weights, self._ratios.rows, len(b))
        return join([data, value * self._bottoms.data, weights]), b

    def level_at(self, sources: Array) -> Level:
        pattern = self._assembly.pattern_of([(self._positive.rows, self._bottoms)])
        return Level(
            sources[self._gamma], take(pattern.product(self._bottoms.data)(sources), self._positive.rows)
        )

    def with_sizes(self, scales: Scales, level: Level | None = None) -> Scales:
        """γ is a ratio, so it does not share the other variables' common factor. It is at least `level`."""
        xp, (tops, bottoms) = (
            library(scales.rows),
            (take(scales.rows, p.rows) for p in (self._ratios, self._positive)),
        )
        size = xp.sqrt(divide((tops**2).sum(), (bottoms**2).sum()))
        size = size if level is None else xp.maximum(size, xp.abs(level.value))
        size, is_level = xp.where(size > 0, size, 1), np.arange(len(scales.columns)) == self._gamma
        rows = xp.hypot(scales.rows, add_up(size * bottoms, self._ratios.rows, len(scales.rows)))
        return Scales(xp.where(is_level, size, scales.columns), rows, size)

    def first(self, scales: Scales) -> Level:
        return Level(0 * scales.cost, take(scales.rows, self._positive.rows))

    def _worst(self, level: Level, now: Iterate, slack: Array) -> Array:
        """The largest ratio at an iterate whose rows have these values."""
        rise = now.z[self._gamma] - level.value * now.tau
        excess = rise * level.weights - take(slack, self._ratios.rows)
        return level.value + (excess / take(now.slack, self._positive.rows)).max()

    def following(self, level: Level, now: Iterate) -> Level:
        return Level(self._worst(level, now, now.slack), take(now.slack, self._positive.rows) / now.tau)

    def is_solved(self, level: Level, now: Iterate, gap: Array) -> Array:
        """Whether a program with this gap left has made most of its gain."""
        return gap <= _SOLVED_TO * abs(now.z[self._gamma] / now.tau - level.value)

    def carried_over(self, level: Level, following: Level, now: Iterate) -> Iterate:
        """The iterate, with its multipliers scaled so that γ's column balances in the following program."""
        prices = take(now.dual, self._ratios.rows)
        factor = (prices * level.weights).sum() / (prices * following.weights).sum()
        return now._replace(dual=factor * now.dual, kappa=factor * now.kappa)

    def bias(self, level: Level, now: Iterate, at: Evaluation) -> Array:
        """How far the program's value is from θ, and from the true worst ratio at this iterate."""
        xp, gamma = library(now.z), now.z[self._gamma] / now.tau
        worst = self._worst(level, now, now.slack + at.residuals.primal)
        return xp.abs(gamma - level.value) + xp.maximum(worst - gamma, 0)
