"""The sources of one problem, and what is known of expressions in them: their curvature and their range."""

import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core import matrix as matrices
from .._core import memory
from .._core.arrays import Array, dot, magnitude
from .._core.patterns import Pattern, add_up, library, take
from .blocks import Block, Features, Lifted, Range
from .choices import Choices, UnreadableError
from .expression import WAY_OUT, Expression

_SHORT = 4  # terms in x that an entry may have before a dense row is cheaper


class Cone(NamedTuple):
    """`entries` are in the cone of this kind, as `conic.cones` defines it. A column is one cone."""

    kind: str  # "nonnegative", "second-order", "rotated", "exponential", "power" or "semidefinite"
    entries: Expression
    output: int = 0  # the row of the variable that a rotated, exponential or power cone defines
    exponent: Array | None = None  # of each power cone


class Reader:
    """Source j < size is xⱼ, and the next is the number 1."""

    def __init__(self, x: Array, extent: Range, choices: Choices, traced_as: Any = None) -> None:
        self.size, self.dtype, self.eps, self.choices = (
            x.shape[0],
            x.dtype,
            float(np.finfo(traced_as or x.dtype).eps),
            choices,
        )
        self.blocks: list[Block] = []
        self.operation: Any = None  # the one being read
        self.linear: list[Any] = []  # limits that hold on the feasible set, and how many rows each has
        self.semidefinite: list[Expression] = []  # matrices that are so there
        self.assumed: list[Expression] = []  # known from those not to be negative
        self.has_domains = False
        self._starts = array.array("q")
        self._ranges: list[Range] = []
        self.x = self.add(Block(self.size, lambda: extent))
        self.one = self.add(Block(1, lambda: Range(*np.ones((2, 1), self.dtype)))).reshape()

    def add(self, block: Block) -> Expression:
        block.operation = self.operation
        block.start = self.blocks[-1].start + self.blocks[-1].size if self.blocks else 0
        self.blocks.append(block)
        self.has_domains |= bool(block.definition and block.definition.domain)
        self._starts.append(block.start)
        return self.of(block)

    def of(self, block: Block) -> Expression:
        return Expression.from_sources(block.start, block.size, self.dtype)

    def constant(self, value: Any) -> Expression:
        value = library(value).asarray(value)
        kind = np.result_type(self.dtype, np.complex64) if value.dtype.kind == "c" else self.dtype
        return Expression.of(value.astype(kind))

    def owners(self, sources: np.ndarray) -> np.ndarray:
        """The index of each source's block."""
        return np.searchsorted(np.frombuffer(self._starts, np.int64), sources, "right") - 1

    def by_block(self, expression: Expression) -> Iterator[tuple[Any, np.ndarray]]:
        """Each block that the expression uses, and which of its terms do."""
        owners = self.owners(expression.sources)
        return ((self.blocks[index], owners == index) for index in np.unique(owners))

    def terms_of(self, expression: Expression, kind: Any) -> np.ndarray:
        used, places = np.unique(self.owners(expression.sources), return_inverse=True)
        return np.array([isinstance(self.blocks[index], kind) for index in used], bool)[places]

    def affine_terms(self, expression: Expression) -> np.ndarray:
        return (expression.sources < self.size) | self.terms_of(expression, Features)

    def is_affine(self, expression: Expression) -> bool:
        return bool(self.affine_terms(expression).all())

    def require_room(self, numbers: float, what: str) -> None:
        memory.require(int(numbers) * self.dtype.itemsize, what, WAY_OUT)

    def fits_dense(self, expression: Expression) -> bool:
        return expression.size * self.size * self.dtype.itemsize <= memory.capacity() / 16

    def dense(self, expression: Expression) -> Array:
        """The matrix of the terms that are affine in x."""
        if not self.fits_dense(expression):
            raise UnreadableError(
                "its matrix would not fit in memory", "Use Polyhedron with a sparse matrix."
            )
        parts = []
        for block, terms in self.by_block(expression):
            part = expression.only(terms)
            pattern = Pattern(part.rows, part.sources - block.start, (part.size, block.size))
            if block.start == 0:
                parts.append(pattern.dense(part.data))
            elif isinstance(block, Features):
                parts.append(pattern.product(part.data)(block.matrix))
        return sum(parts[1:], parts[0]) if parts else np.zeros((expression.size, self.size), self.dtype)

    def features(self, matrix: matrices.Matrix) -> Expression:
        if getattr(matrix, "dtype", self.dtype).kind == "c":
            return self.features(matrix.real) + self.features(matrix.imag) * np.complex64(1j)

        def reach() -> Range:
            up, down = (matrices.entrywise(part, matrix) for part in (_positive, _negative))
            return self._through(
                lambda v: matrices.times(up, v), lambda v: matrices.times(down, v), self._ranges[0]
            )

        return self.add(Features(matrix.shape[0], reach, matrix))

    def compact(self, expression: Expression) -> Expression:
        """The same, with at most one dense row or a few entries of x in each entry."""
        direct, dense = expression.sources < self.size, self.terms_of(expression, Features)
        weight = np.bincount(expression.rows, direct + _SHORT * dense, expression.size)
        if weight.max(initial=0) <= _SHORT * (1 + expression.is_complex):
            return expression
        rows = self.features(self.dense(expression)).reshape(*expression.shape)
        return expression.without(direct | dense) + rows

    def transformed(self, matrix: Array, vector: Expression) -> Expression:
        """matrix·vector."""
        count, parts, lifted = matrix.shape[0], list[Array](), list[Expression]()
        constant = np.zeros(count, self.dtype) if vector.is_linear else dot_any(matrix, vector.constant)
        for block, terms in self.by_block(vector):
            part = vector.only(terms)
            used, places = np.unique(part.sources, return_inverse=True)
            if len(used) == vector.size == len(places) and np.array_equal(part.rows, places):
                is_plain = isinstance(part.data, np.ndarray) and (part.data == 1).all()
                weights = matrix if is_plain else matrix * part.data
            else:
                weights = Pattern(places, part.rows, (len(used), vector.size)).product(part.data)(matrix.T).T
            if isinstance(block, Features):
                parts.append(dot_any(weights, take(block.matrix, used - block.start)))
            elif block.start == 0:
                parts.append(add_up(weights.T, used, self.size).T)
            else:
                self.require_room(count * len(used) * 8, "Lifting this function")
                rows, sources = np.repeat(np.arange(count), len(used)), np.tile(used, count)
                lifted.append(
                    Expression((count,), rows, sources, weights.reshape(-1), np.zeros(count, self.dtype))
                )
        lifted += [self.features(sum(parts[1:], parts[0]))] if parts else []
        return sum(lifted, Expression.of(constant))

    def _through(self, rising: Callable[..., Array], falling: Callable[..., Array], ends: Range) -> Range:
        """Interval arithmetic. A finite stand-in for infinity keeps 0·∞ at 0."""
        xp, huge = library(*ends), float(np.finfo(self.dtype).max) ** 0.7
        low, high = (xp.clip(end, -huge, huge) for end in ends)
        lower, upper = _combined(rising, falling, low, high), _combined(rising, falling, high, low)
        xp = library(lower, upper)
        return Range(
            xp.where(lower < -(huge**0.5), -np.inf, lower), xp.where(upper > huge**0.5, np.inf, upper)
        )

    def substituted(self, expression: Expression, block: Block, values: Expression) -> Expression:
        """With `values` in place of the block's sources."""
        terms = (expression.sources >= block.start) & (expression.sources < block.start + block.size)
        part = expression.only(terms)
        replaced = (values.at(part.sources - block.start) * part.data).summed(part.rows, part.shape)
        return expression.without(terms) + replaced

    def assume(self, value: Expression) -> None:
        if self.linear and self.choices.checking and (self.range(value).lower < 0).any():
            self.assumed.append(value)

    def forget_ranges(self, first: int) -> None:
        del self._ranges[first:]

    def range(self, expression: Expression) -> Range:
        """Bounds on each entry that follow from the bounds on x."""
        lower, upper = self._interval(expression)
        for block, terms in self.by_block(expression):
            if getattr(block, "floor", None) is not None and self.fits_dense(expression) and not terms.all():
                low, high = self._over_floor(expression, block, terms)
                xp = library(lower, upper, low, high)
                lower, upper = xp.where(low > lower, low, lower), xp.where(high < upper, high, upper)
        return Range(lower, upper)

    def _over_floor(self, expression: Expression, block: Lifted, terms: np.ndarray) -> Range:
        """Where the block's floor cancels the terms in x, as the series does in a drawdown."""
        assert block.floor is not None
        floor = self.substituted(own := expression.only(terms), block, block.floor)
        rest, noise = expression.without(terms) + floor, self.eps**0.75
        cancels = (
            magnitude(self.dense(rest)) <= noise * magnitude(self.dense(floor)).max(1, keepdims=True)
        ).all(1)
        xp, (up, down) = library(rest.constant, floor.constant), self.bends(own)
        constant = xp.where(magnitude(rest.constant) <= noise * magnitude(floor.constant), 0, rest.constant)
        low, high = self._interval(replace(rest.without(self.affine_terms(rest)), constant=constant))
        xp, cancels = library(low, high, cancels, up, down), cancels.reshape(expression.shape)
        return Range(xp.where(cancels & ~down, low, -np.inf), xp.where(cancels & ~up, high, np.inf))

    def _interval(self, expression: Expression) -> Range:
        used = np.unique(self.owners(expression.sources))
        while len(self._ranges) <= used.max(initial=0):  # in order, so that nothing recurses
            block = self.blocks[len(self._ranges)]
            whole = np.full(block.size, np.inf, self.dtype)
            self._ranges.append(
                Range(*(end.reshape(-1) for end in block.range())) if block.range else Range(-whole, whole)
            )
        lower = upper = expression.constant
        for index, (block, terms) in zip(used, self.by_block(expression)):
            part = expression.only(terms)
            pattern = Pattern(part.rows, part.sources - block.start, (part.size, block.size))
            products = pattern.product(_positive(part.data)), pattern.product(_negative(part.data))
            low, high = self._through(*products, self._ranges[index])
            lower, upper = lower + low, upper + high
        return Range(lower.reshape(expression.shape), upper.reshape(expression.shape))

    def bends(self, expression: Expression) -> tuple[Array, Array]:
        """For each entry, whether it has a convex term and whether it has a concave one."""
        part = expression.only(self.terms_of(expression, Lifted))
        total = lambda values: add_up(values, part.rows, part.size).reshape(part.shape)
        return total(_positive(part.data)) > 0, total(_negative(part.data)) < 0

    def require_convex(self, expression: Expression, reason: str, advice: str = "") -> None:
        self.choices.forbid(self.bends(expression)[1], reason, advice)

    def require_affine(self, expression: Expression, reason: str) -> None:
        self.choices.forbid(library(*(bends := self.bends(expression))).logical_or(*bends), reason)

    def require_convex_size(self, expression: Expression) -> None:
        """|expression| must be convex: an entry bends only away from zero."""
        if self.terms_of(expression, Lifted).any():
            (up, down), (lower, upper) = self.bends(expression), self.range(expression)
            reason = "it takes the size of a curved function that may change sign"
            self.choices.forbid((up & (lower < 0)) | (down & (upper > 0)), reason, "Write maximum(f, 0).")

    def affine_part(self, expression: Expression, x: Array) -> Array:
        """Its value at x, or NaN if it is not affine."""
        if not self.is_affine(expression):
            return np.full(expression.size, np.nan, self.dtype)
        return dot_any(self.dense(expression), x) + expression.constant

    def real_part(self, expression: Expression) -> Expression:
        return expression.map(lambda values: values.real) if expression.is_complex else expression

    def homogeneous(self, expression: Expression) -> Expression:
        """The same, with its constant as a term."""
        if expression.is_linear:
            return expression
        bare = replace(expression, constant=np.zeros(expression.size, self.dtype))
        return bare + self.one * expression.constant.reshape(expression.shape)


def _combined(rising: Callable[..., Array], falling: Callable[..., Array], near: Array, far: Array) -> Array:
    """rising·near + falling·far. An end that is not known yet leaves unknown only the sums that use it."""
    if library(near, far) is not np or not (np.isnan(near).any() or np.isnan(far).any()):
        return rising(near) + falling(far)
    uses = rising(np.isnan(near).astype(near.dtype)) - falling(np.isnan(far).astype(far.dtype))
    return library(uses).where(uses == 0, rising(np.nan_to_num(near)) + falling(np.nan_to_num(far)), np.nan)


def dot_any(a: Array, b: Array) -> Array:
    return dot(library(a, b).asarray(a), b)


def _positive(values: Array) -> Array:
    return library(values).maximum(values, 0)


def _negative(values: Array) -> Array:
    return library(values).minimum(values, 0)
