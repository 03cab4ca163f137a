"""Branch and bound (Land and Doig, 1960), best first, with the pseudo-costs of Bénichou et al. (1971)."""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np

from .discrete import Region
from .relaxation import Relaxation, Relaxed
from .search import Search

_MEMORY = 2**28  # bytes of open nodes, beyond which the search goes depth first and adds no more
_NUMBERS_A_VARIABLE = 24  # in a node's bounds and its warm start
_NODE_BYTES = 2000  # of its Python objects
_NEAR = 1e-6  # of its size: an entry this near to an allowed value may be there but for the solver's error
_LEAST_GAIN = 1e-6  # of the largest, so that a gain of zero on one side does not hide the other side's


class Node(NamedTuple):
    bound: float
    order: int  # falls, so that the newest of equal nodes comes first
    region: Region
    warm: Any
    move: tuple[int, int, float] | None  # the direction, entry and distance of the branch that made it


class Tree:
    def __init__(self, relaxation: Relaxation, search: Search) -> None:
        self.search, self.relaxation, self.rules = search, relaxation, relaxation.rules
        self._heap, self._stack, self._order = list[Node](), list[Node](), itertools.count(0, -1)
        self._settled = np.inf  # the least bound of the nodes that were closed, or that stalled
        self._gains, self._tries = np.zeros((2, 2, len(self.rules.step)))
        self._room = _MEMORY // (_NODE_BYTES + 8 * _NUMBERS_A_VARIABLE * self.relaxation.width)

    def explore(self, root: Region) -> None:
        """However it ends, even by Ctrl-C, the search is left with a true bound."""
        search, node = self.search, Node(self.search.bound, 0, root, None, None)
        self._stack.append(node)
        try:
            while (self._stack or self._heap) and search.goes_on():
                node = (self._stack or self._heap)[-1 if self._stack else 0]
                self._stack.pop() if self._stack else heapq.heappop(self._heap)
                self._visit(node)
                if search.is_due():
                    search.bound = self._least()
                    search.show()
        except KeyboardInterrupt:
            self._settled = min(self._settled, node.bound)
            raise
        finally:
            search.bound = self._least()

    def _least(self) -> float:
        return min(
            [self._settled, self.search.dropped, *(node.bound for node in (*self._stack, *self._heap))]
        )

    def _visit(self, node: Node) -> None:
        search = self.search
        if search.closes(node.bound):
            self._settled = min(self._settled, node.bound)
            return
        found = self.relaxation.solve(node.region, node.warm, search)
        bound, search.nodes = max(node.bound, found.bound), search.nodes + 1
        search.negligible = search.negligible or found.negligible
        if node.move is not None and np.isfinite(gain := bound - node.bound):
            self._gains[node.move[:2]] += gain / node.move[2]
            self._tries[node.move[:2]] += 1
        is_near = found.x is not None and not search.closes(bound) and self._try_points(found, bound)
        children = [] if search.closes(bound) or found.is_final else self._children(found, is_near)
        if not (children or search.closes(bound) or found.is_final or found.is_judged or found.x is None):
            bound = max(bound, self.relaxation.sharper(found, search))
        if not children:
            self._settled = min(self._settled, bound)
        nodes = [
            Node(bound, next(self._order), region, None if found.x is None else found.warm, move)
            for child, move in reversed(children)
            if (region := self.rules.tightened(child)) is not None
        ]
        if len(self._heap) >= self._room:
            self._stack += nodes
            return
        if nodes and search.x is None:  # dive, for a first incumbent
            self._stack.append(nodes.pop())
        for child in nodes:
            heapq.heappush(self._heap, child)

    def _try_points(self, found: Relaxed, bound: float) -> bool:
        """Look for an incumbent, and say whether the node's point nearly keeps the discrete rules."""
        search, relaxation, x = self.search, self.relaxation, found.x
        assert x is not None
        point = self.rules.rounded(found.region, x)
        is_near = bool((np.abs(point - x) <= _NEAR * np.maximum(np.abs(x), relaxation.judge.sizes)).all())
        is_promising = is_near and search.judge.value(point) < search.value
        if is_promising:
            search.offer(point, found.is_judged and np.array_equal(point, x))
        # Rounding is tried ever more seldom: at nodes 1, 2, 4, …
        if (is_promising or search.nodes.bit_count() == 1) and not search.closes(bound):
            relaxation.improve(point, search)
        return is_near

    def _children(self, found: Relaxed, is_near: bool) -> list[tuple[Region, Any]]:
        """The more promising first."""
        plain = lambda regions: [(region, None) for region in regions]
        if found.x is None:
            return plain(self.rules.halves(found.region) or self.relaxation.split(found, self.search))
        if is_near and (regions := self.relaxation.split(found, self.search)):
            return plain(regions)
        return self._by_rules(found.region, found.x) or plain(self.rules.halves(found.region))

    def _by_rules(self, region: Region, x: np.ndarray) -> list[tuple[Region, Any]]:
        rules, sizes = self.rules, np.maximum(np.abs(x), self.relaxation.judge.sizes)
        below, above = rules.neighbours(x)
        distances = np.array([x - below, above - x])
        misses = np.where(below < above, distances.min(0) / sizes, 0)
        # What may be only the solver's error is branched on last.
        for noise in (_NEAR, 0):
            if (crowded := rules.crowded(region, np.where(np.abs(x) > noise * sizes, x, 0))).any():
                entry = int(np.argmax(crowded * np.abs(x)))
                return [(child, None) for child in rules.by_holding(region, entry)]
            if (broken := misses > noise).any():
                entry = int(np.argmax(np.where(broken, self._scores(distances, above - below), -1)))
                regions = rules.by_value(region, entry, below[entry], above[entry])
                children = [(regions[way], (way, entry, distances[way, entry])) for way in (0, 1)]
                return sorted(children, key=lambda child: child[1][2])
        return []

    def _scores(self, distances: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The product of the gains expected down and up. An entry not yet tried expects the mean."""
        rates, tried = self._gains / np.maximum(self._tries, 1), self._tries > 0
        mean = (rates * widths)[tried].mean() if (rates * widths).any() else 1.0
        gains = np.where(tried, rates, mean / np.where(widths > 0, widths, 1)) * distances
        return np.maximum(gains, _LEAST_GAIN * gains.max()).prod(0)
