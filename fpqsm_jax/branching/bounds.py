"""A node's region in place of the discrete sets: as a box, or as rows of a program, and their multipliers."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from ..problem import Problem
from ..reduce import recovery
from ..reduce.reduction import Reduction
from ..sets import Box
from ..sets.discrete import Discrete
from ..solution import Multipliers
from .discrete import Region, Rules
from .programs import Block, Question


def within(problem: Problem, lower: Array, upper: Array) -> Problem:
    """The first discrete set becomes these bounds and the others no limit, so that sets keep their places."""
    boxes = iter([Box()._replace(lower=lower, upper=upper)])
    free = Box()._replace(lower=np.full_like(lower, -np.inf), upper=np.full_like(upper, np.inf))
    members = (
        next(boxes, free) if isinstance(member, Discrete) else member for member in problem.constraints
    )
    return problem._replace(constraints=tuple(members))


class RegionRows(NamedTuple):
    problem: Problem  # with its discrete sets
    reduction: Reduction  # of the problem without them
    rules: Rules
    whole: Region

    def question(self, region: Region, unit: int) -> Question:
        """l·t ≤ t·x ≤ u·t where the region is tighter than the problem's own bounds, which then give way."""
        entries, kept = self.rules.entries, np.ones(self.reduction.rows.cones.linear, bool)
        lower, upper, ones = region.lower[entries], region.upper[entries], np.ones(len(entries))
        is_fixed, columns = lower == upper, np.column_stack([entries, np.full(len(entries), unit)])
        raised = is_fixed | (lower > self.whole.lower[entries])
        lowered = is_fixed | (upper < self.whole.upper[entries])
        for sign, place in self.reduction.bounds:
            kept[place.rows[entries]] = ~(lowered if sign > 0 else raised)
        blocks = [
            Block(columns, np.column_stack([ones, -lower]), raised, is_fixed),
            Block(columns, np.column_stack([-ones, upper]), lowered & ~is_fixed),
        ]
        return Question(blocks + self._count_rows(region, unit), kept)

    def _count_rows(self, region: Region, unit: int) -> list[Block]:
        """Bienstock's Σ xⱼ/uⱼ ≤ the places left, over the undecided entries of one sign."""
        if not self.rules.counts:
            return []
        reach = np.where(region.lower == 0, region.upper, np.where(region.upper == 0, region.lower, np.inf))
        shares, blocks = np.where(self.rules.undecided(region), 1 / reach, 0), []
        for where, limit in self.rules.counts:
            left = limit - np.count_nonzero(region.held & where)
            values, live = np.append(-shares[where], left), np.count_nonzero(shares[where]) > left
            blocks.append(Block(np.append(np.flatnonzero(where), unit)[None], values[None], np.array([live])))
        return blocks

    def multipliers(self, dual: np.ndarray, x: np.ndarray) -> Multipliers:
        """From those of a question's rows. The first discrete set gets those that fix the choice."""
        cones, entries = self.reduction.rows.cones, self.rules.entries
        own = np.r_[dual[: cones.linear], dual[len(dual) - cones.size + cones.linear :]]
        found, fixing = recovery.multipliers(self.reduction, own, x)[0], np.zeros(len(x))
        lower, upper = dual[cones.linear : cones.linear + 2 * len(entries)].reshape(2, -1)
        fixing[entries], pairs = upper - lower, zip(self.problem.constraints, found.constraints)
        first = iter([fixing])
        parts = (next(first, part) if isinstance(member, Discrete) else part for member, part in pairs)
        return found._replace(constraints=tuple(parts))
