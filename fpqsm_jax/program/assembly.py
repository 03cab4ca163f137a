"""Laying out rows and variables: from expressions to one sparse pattern."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.patterns import Pattern, add_up, join, library, take
from ..reading.atoms import Curve, Rotated
from ..reading.expression import Expression, concatenate
from ..reading.reader import Cone, Features, Lifted, Reader
from .bends import Balance, Level, Smooth
from .cones import Cones
from .reading import Limit, Tangents

_KINDS = "nonnegative", "second-order", "semidefinite"


class Place(NamedTuple):
    """Where a limit's rows are: in which kind of cone, and from which row of those."""

    kind: str
    start: int
    shape: tuple[int, ...]


class _Group(NamedTuple):
    place: Place
    entries: Expression
    factor: tuple[int, int] | None  # which bend scales its rows, and by which of its factors


class Assembly:
    """Takes limits one by one. `close` then adds those of the lifted variables that they use."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.bends = reader, list[Any]()
        self._groups, self._operands = list[_Group](), list[Expression]()
        self._shapes: dict[str, list[tuple[int, ...]]] = {kind: [] for kind in _KINDS}
        self._flags: dict[str, list[Array]] = {name: [] for name in ("live", "equal", "soft", "optional")}
        self._ends, self._added = dict.fromkeys(_KINDS, 0), set[int]()
        self._used, self._optional = {0, 1}, list[Place]()
        self.t_row = self.add(Limit(reader.one.reshape(1))).start

    def use(self, expression: Expression) -> Expression:
        expression = self.reader.homogeneous(expression)
        self._used.update(np.unique(self.reader.owners(expression.sources)).tolist())
        return expression

    def _place(self, kind: str, shape: tuple[int, ...]) -> Place:
        start = self._ends[kind]
        self._shapes[kind].append(shape)
        self._ends[kind] += int(np.prod(shape))
        return Place(kind, start, shape)

    def _put(self, place: Place, entries: Expression, factor: int | None = None) -> None:
        self._groups.append(
            _Group(place, self.use(entries), None if factor is None else (len(self.bends), factor))
        )

    def watch(self, expression: Expression) -> slice:
        """Have `expression` among the operands."""
        start = sum(operand.size for operand in self._operands)
        self._operands.append(self.use(expression))
        return slice(start, start + expression.size)

    def add(self, limit: Any, optional: bool = False, soft: bool = False) -> Place:
        """`optional` rows are no part of the feasible set, as far as a proof of infeasibility goes."""
        place = self._added_as(limit, optional, soft)
        self._optional += [place] * optional
        return place

    def _added_as(self, limit: Any, optional: bool, soft: bool) -> Place:
        if isinstance(limit, Cone) and limit.kind != "nonnegative":
            self._put(place := self._place(limit.kind, limit.entries.shape), limit.entries)
            return place
        if isinstance(limit, Rotated | Curve):
            return self._rotated(limit) if isinstance(limit, Rotated) else self._curve(limit, optional)
        limit = Limit(limit.entries) if isinstance(limit, Cone) else limit
        place = self._place("nonnegative", (limit.entries.size,))
        for name, flag in zip(self._flags, (limit.live, limit.equal, soft, optional)):
            self._flags[name].append(library(flag).broadcast_to(flag, place.shape))
        self._put(place, limit.entries)
        return place

    def _rotated(self, cone: Rotated) -> Place:
        count = cone.a.size
        place = self._place("second-order", (2 + cone.entries.size // count, count))
        for factor, side in enumerate((cone.a, cone.b)):
            self._put(place, concatenate([side, side]), factor)
        self._put(place._replace(start=place.start + 2 * count), cone.entries)
        a, b, entries = map(self.watch, (cone.a, cone.b, cone.entries))
        self.bends.append(Balance(a, b, entries, cone.defines_a))
        return place

    def _curve(self, curve: Curve, optional: bool) -> Place:
        argument, ones = curve.argument.reshape(-1), self.reader.one.broadcast((curve.argument.size,))
        place, soft = (
            self.add(Limit(curve.heights), optional),
            self.add(Limit(argument, False), optional, True),
        )
        if (
            not curve.positive
        ):  # its argument has no units, which the sizes should know; its factor undoes this
            self._put(soft, ones)
        for factor, (where, entries) in enumerate([(place, argument), (place, ones), (soft, ones)]):
            self._put(where, entries, factor)
        domain = rows_of(self.add(Limit(argument), optional)) if curve.positive else None
        rest = domain, self.watch(argument), self.reader.size, self.t_row
        self.bends.append(Smooth(Smooth.flat(curve), rows_of(place), rows_of(soft), *rest))
        return place

    def add_level(self, tops: Expression, bottoms: Expression) -> Expression:
        """A variable that is no less than any of the ratios."""
        level = self.reader.add(Lifted(1, None, "level"))
        place, domain = self.add(Limit(-tops), optional=True), self.add(Limit(bottoms), optional=True)
        self._put(place, bottoms, 0)
        self._put(place, level.broadcast(tops.shape), 1)
        self.bends.append(
            Level(
                rows_of(place), rows_of(domain), self.watch(bottoms), self.watch(tops), int(level.sources[0])
            )
        )
        return level

    def close(self, first_of_objective: int) -> None:
        blocks = self.reader.blocks
        self._objective_start = sum(block.size for block in blocks[:first_of_objective])
        for index in reversed(range(len(blocks))):  # a block's limits use only itself and earlier ones...
            if index in self._used and isinstance(blocks[index], Lifted):
                self._add_limits(index, first_of_objective)
        while late := [i for i in self._used if getattr(blocks[i], "limits", None) and i not in self._added]:
            self._add_limits(max(late), first_of_objective)  # ...but for log-sum-exp's
        used = [blocks[index] for index in sorted(self._used)]
        self.lifted = [block for block in used if isinstance(block, Lifted)]
        self.features = [block for block in used if isinstance(block, Features | Tangents)]
        self.width = self.reader.size + 1 + sum(block.size for block in self.lifted)
        ordered = [*blocks[:2], *self.lifted, *self.features]
        old = np.concatenate([block.start + np.arange(block.size) for block in ordered])
        self._numbers = np.zeros(blocks[-1].start + blocks[-1].size, np.int64)
        self._numbers[old], self.sources = np.arange(len(old)), len(old)
        self.bends = [
            b._replace(level=int(self._numbers[b.level])) if isinstance(b, Level) else b for b in self.bends
        ]
        linear, quadratic, matrices = self._shapes.values()
        self.cones = Cones(
            sum(size for (size,) in linear),
            tuple((length, count) for length, count in quadratic),
            tuple(side for side, _ in matrices),
        )
        self._offsets = dict(
            zip(_KINDS, (0, self.cones.linear, self.cones.size - sum(a * b for a, b in matrices)))
        )
        rows = np.concatenate([self.rows(group.place).start + group.entries.rows for group in self._groups])
        columns = self._numbers[np.concatenate([group.entries.sources for group in self._groups])]
        self.pattern = Pattern(rows, columns, (self.cones.size, self.sources))
        self.live, self.equal, self.soft, self.optional = (join(parts) for parts in self._flags.values())
        self.of_sets = np.ones(self.cones.size, bool)
        for place in self._optional:
            self.of_sets[self.rows(place)] = False
        self.lifted_by_sets = sum(block.start < self._objective_start for block in self.lifted)
        self.operands = self.operator(concatenate(self._operands)) if self._operands else None

    def _add_limits(self, index: int, first_of_objective: int) -> None:
        self._added.add(index)
        for limit in self.reader.blocks[index].limits:  # type: ignore[attr-defined]
            self.add(limit, optional=index >= first_of_objective)

    def rows(self, place: Place) -> slice:
        return rows_of(place._replace(start=place.start + self._offsets[place.kind]))

    def operator(self, expression: Expression) -> tuple[Pattern, Array]:
        return Pattern(
            expression.rows, self._numbers[expression.sources], (expression.size, self.sources)
        ), expression.data

    def coefficients(self, expression: Expression) -> Array:
        """Of a scalar, for each source."""
        return add_up(expression.data, self._numbers[expression.sources], self.sources)

    def data(self, factors: list[list[Array]] | None) -> Array:
        """The pattern's entries, given each bend's factors; without them, with zeros for what they scale."""

        def scaled(entries: Expression, bend: int, factor: int) -> Array:
            if factors is None:
                return np.zeros(len(entries.rows), self.reader.dtype)
            return entries.data * take(factors[bend][factor], entries.rows)

        return join([scaled(entries, *key) if key else entries.data for _, entries, key in self._groups])

    @property
    def is_bent(self) -> np.ndarray:
        return np.concatenate(
            [np.full(len(entries.rows), key is not None) for _, entries, key in self._groups]
        )


def rows_of(place: Place) -> slice:
    return slice(place.start, place.start + int(np.prod(place.shape)))
