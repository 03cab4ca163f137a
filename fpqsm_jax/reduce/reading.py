"""A problem's functions and sets as expressions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import Array, root
from .._core.node import walk
from .._core.patterns import library
from ..functions.bound import Traced
from ..objectives import Objective, Ratio, WorstRatio
from ..problem import Problem
from ..reading import atoms, monotone, pending, quadratics, signs
from ..reading.check import confirm
from ..reading.choices import Choices, Record, UnreadableError
from ..reading.expression import Expression, concatenate
from ..reading.reader import Block, Range, Reader
from ..reading.walk import Walk, readable
from ..sets.pieces import AbsoluteSum, Bounds, Curved, Extent, Opaque, Piece, Rows
from . import forms
from .goal import Goal


@dataclass(eq=False)
class BlackBox(Block):
    """The values of a function that was not read. A program holds its tangent at some point."""

    function: Any = None  # a pytree, so that its derivatives compile once for all data


class Limit(NamedTuple):
    """entries ≥ 0 where `live`, and = 0 where also `equal`."""

    entries: Expression
    live: Any = True
    equal: Any = False


class Stated(NamedTuple):
    """One piece of a set. Its multipliers are Σ sign·(those of the limit), over `limits`."""

    piece: Piece
    limits: tuple[tuple[int, Any], ...] = ()
    rate: Callable[[Array], Array] | None = None  # of the limit's value at x, as the user's level rises
    proved: bool = True
    refusal: UnreadableError | None = None
    is_convex: bool = True  # its function is, and not only its set
    sizing: Expression | None = None  # rows that limit nothing, and whose terms are of about one size


class Reading:
    """`records` holds the choices for the bounds, the objective and each set, or is None to make them."""

    def __init__(self, problem: Problem, x: Array, records: Sequence[Record | Choices | None] | None) -> None:
        self.problem = problem
        self.traced_as = getattr(problem, "traced_as", x.dtype)
        pieces = [[_like(piece, x) for piece in member._pieces(x)] for member in problem._sets]
        self._gather_bounds(x, [piece for owned in pieces for piece in owned])
        given = records or [None] * (2 + len(pieces))
        self.choices = [each if isinstance(each, Choices) else Choices(each) for each in given]
        self.reader = reader = Reader(x, self.extent, self.choices[0], self.traced_as)
        self.bounds = self._two_sided(reader.x, self.lower, self.upper)
        self._needs_signs = reader.choices.decide(lambda: any(map(is_curved, walk(problem))))
        self.sets: list[list[Stated]] = [[Stated(piece) for piece in owned] for owned in pieces]
        places = [(i, j) for i, owned in enumerate(pieces) for j in range(len(owned))]
        for i, j in sorted(places, key=lambda place: _turn(pieces[place[0]][place[1]])):
            reader.choices = self.choices[2 + i]
            self.sets[i][j] = self._piece(pieces[i][j])
        reader.choices = self.choices[1]
        self.goal = self._objective(problem.objective, problem._sign)

    @property
    def records(self) -> tuple[Record, ...]:
        return tuple(tuple(choices.made) for choices in self.choices)

    @property
    def sound(self) -> Array:
        """Whether the choices hold for these numbers."""
        flags = [choices.sound for choices in self.choices]
        return library(*flags).all(library(*flags).asarray(flags))

    @property
    def is_indefinite(self) -> Array:
        flags = [choices.has_bad_data for choices in self.choices]
        return library(*flags).any(library(*flags).asarray(flags))

    @property
    def refusals(self) -> list[UnreadableError]:
        found = [self.objective_refusal, *(stated.refusal for owned in self.sets for stated in owned)]
        return [refusal for refusal in found if refusal is not None]

    @property
    def proved(self) -> bool:
        """If it is also `sound`."""
        return self.objective_proved and self.sets_proved

    @property
    def denominator_may_change_sign(self) -> bool:
        is_known = self.goal.is_reciprocal or self.problem.objective._traits().positive_denominator
        return self.goal.bottoms is not None and not is_known

    def is_read(self, expression: Expression) -> bool:
        return not self.reader.terms_of(expression, BlackBox).any()

    @property
    def sets_proved(self) -> bool:
        return all(stated.proved for owned in self.sets for stated in owned)

    def _gather_bounds(self, x: Array, pieces: list[Piece]) -> None:
        upper = np.full(len(x), np.inf, x.dtype)
        lower = np.zeros_like(upper) if self.problem.objective._traits().nonnegative_x else -upper
        for piece in pieces:
            if isinstance(piece, Bounds | Extent):
                xp, binds = (
                    library(lower, upper, *piece),
                    isinstance(piece, Bounds) | ~(piece.lower < piece.upper),
                )
                # A traced bound is NaN while choices are made, and must stay unknown beside a known one.
                lower = xp.where(binds & ~(piece.lower < lower) & ~xp.isnan(lower), piece.lower, lower)
                upper = xp.where(binds & ~(piece.upper > upper) & ~xp.isnan(upper), piece.upper, upper)
        self.lower, self.upper = lower, upper
        for piece in pieces:
            if isinstance(piece, Extent):
                xp = library(lower, upper, *piece)
                lower, upper = xp.maximum(lower, piece.lower), xp.minimum(upper, piece.upper)
        self.extent = Range(lower, upper)

    def _two_sided(self, values: Expression, lower: Array, upper: Array) -> tuple[tuple[int, Limit], ...]:
        xp, reader = library(lower, upper), self.reader
        equal = xp.isfinite(upper) & (xp.abs(upper - lower) <= 8 * reader.eps * xp.abs(upper))
        sides = (-1, lower, xp.isfinite(lower), equal), (1, upper, xp.isfinite(upper) & ~equal, False)
        return tuple(
            (sign, Limit((reader.constant(xp.where(live, limit, 0)) - values) * sign, live, is_equal))
            for sign, limit, live, is_equal in sides
            if not reader.choices.holds(lambda: (abs(limit) == np.inf) | (equal & (sign > 0)))  # noqa: B023
        )

    def _piece(self, piece: Piece) -> Stated:
        reader = self.reader
        if isinstance(piece, Rows):
            if self._needs_signs:
                signs.learn(reader, lambda: signs.Linear(*piece), len(piece.lower))
            return Stated(piece, self._two_sided(reader.features(piece.matrix), piece.lower, piece.upper))
        if isinstance(piece, AbsoluteSum):
            total = atoms.absolute(reader, reader.x - reader.constant(piece.center)).sum().reshape(1)
            radius = library(piece.radius).where(piece.radius > 0, piece.radius, np.inf)  # else x is fixed
            return Stated(piece, ((1, _at_most(reader, total, radius[None])),))
        if not isinstance(piece, Curved):
            return Stated(piece, proved=not isinstance(piece, Opaque))
        if stated := reader.choices.attempt(lambda: self._curved(piece)):
            return stated
        values = self._black_box(piece.function, len(piece.level))
        return Stated(
            piece, ((1, _at_most(reader, values, piece.level)),), None, False, reader.choices.refusal
        )

    def _curved(self, piece: Curved) -> Stated:
        reader = self.reader
        if piece.cone is not None:
            return Stated(piece, ((1, piece.cone(reader, reader.x)),))
        function, code = readable(piece.function), Walk(reader)
        node = code.run(function, reader.x)

        def as_written() -> Stated:
            values = code.expression(node.value).reshape(-1)
            stated = self._below(piece, values, piece.level, monotone.Rising())
            if self._needs_signs and function.facts.affine:
                signs.learn_at_most(reader, values, piece.level)
            return stated

        def peeled() -> Stated:
            values, outer = monotone.inside(code, node, 1, is_objective=False)
            level, slope = monotone.level_inside(reader, outer, piece.level)
            stated = self._below(piece, values, level, outer)
            rate = stated.rate or (lambda _: np.ones((), reader.dtype))
            return stated._replace(rate=lambda x: rate(x) * slope, is_convex=False)

        return reader.choices.first_of(as_written, peeled)

    def _below(self, piece: Curved, values: Expression, level: Array, outer: monotone.Rising) -> Stated:
        """values ≤ level, where the piece's function is `outer` of them."""
        reader, xp = self.reader, library(level)

        def check(combined: Callable[..., Any], *parts: Expression) -> None:
            confirm(reader, readable(piece.function), *parts, combined=lambda *v: outer.values(combined(*v)))

        def convex() -> Stated:
            plain = pending.resolved(reader, values)
            reader.require_convex(plain, "the function is not convex")
            check(np.asarray, plain)
            return Stated(piece, ((1, _at_most(reader, reader.compact(plain), level)),))

        def shares() -> Stated:
            tops, bottoms = pending.as_quotients(reader, values)
            excess = tops - bottoms * xp.where(xp.isfinite(level), level, 0)
            reader.require_convex(excess, "numerator − level·denominator is not convex")
            check(lambda a, b: (a / b).reshape(len(level), -1, a.shape[-1]).max(1), tops, bottoms)
            return Stated(
                piece,
                ((1, _at_most(reader, reader.compact(excess), xp.where(xp.isfinite(level), 0, level))),),
                lambda x: reader.affine_part(bottoms, x),
                is_convex=False,
            )

        def product() -> Stated:
            least = values.constant - level
            factors = quadratics.as_positive_product(reader, -values)
            mean = atoms.geometric_mean(reader, *factors)
            check(lambda v: values.constant[:, None] - v**2, mean)
            side = root(library(least).maximum(least, 0))
            slope = library(side).where(side > 0, 0.5 / (side + (side == 0)), 0)
            sizing = concatenate(factors) - concatenate([reader.constant(side)] * 2)
            return Stated(
                piece, ((1, _at_most(reader, -mean, -side)),), lambda _: slope, is_convex=False, sizing=sizing
            )

        def ball() -> Stated:
            """The root of a sum of squares has the units of x, and needs no rotated cone."""
            bare = values.only(reader.terms_of(values, quadratics.Products))
            if len(bare.rows) < len(values.rows) or not len(bare.rows):
                raise UnreadableError("")
            room = level - values.constant
            reader.choices.forbid(room <= 0, "")
            radius, lengths = root(room), quadratics.as_norm(reader, bare)
            check(lambda v: values.constant[:, None] + v**2, lengths)
            return Stated(piece, ((1, _at_most(reader, lengths, radius)),), lambda _: 0.5 / radius)

        attempt = reader.choices.attempt
        if pending.is_fraction(reader, values):
            return shares()
        return attempt(ball) or attempt(convex) or attempt(shares) or product()

    def _black_box(self, function: Any, count: int) -> Expression:
        if jax.tree_util.all_leaves([function]):
            function = jax.tree_util.Partial(function)
        return self.reader.add(BlackBox(count, None, function))

    def _objective(self, objective: Objective, sign: int) -> Goal:
        reader = self.reader
        goal = reader.choices.attempt(lambda: forms.goal_of(reader, objective, sign))
        self.objective_proved = goal is not None
        self.objective_refusal = None if goal else reader.choices.refusal
        if goal is not None:
            return goal
        if type(objective) is Ratio or type(objective) is WorstRatio:
            return self._partly_read(*objective._functions(), sign)
        count = objective._count()
        values = self._black_box(jax.tree_util.Partial(_parts, objective), 2 * count)
        return Goal(values[:count] * sign, values[count:] if objective._traits().fractional else None)

    def _partly_read(self, top: Any, bottom: Any, sign: int) -> Goal:
        """The side of a ratio that can be read keeps its kinks and its form."""
        reader, attempt = self.reader, self.reader.choices.attempt
        unread = lambda function: self._black_box(function, math.prod(function.shape))
        bottoms = attempt(lambda: forms.denominators(reader, forms.plain(reader, bottom))) or unread(bottom)
        tops = attempt(lambda: forms.numerators(reader, forms.plain(reader, top, sign), sign))
        if tops is None and sign == 1 and (inside := top.inside_abs()) is not None:
            # |u|/b is the larger of u/b and −u/b, which makes a minimax fit smooth.
            shape = (max(math.prod(top.shape), bottoms.size),)
            tops, bottoms = unread(inside).broadcast(shape), bottoms.broadcast(shape)
            tops, bottoms = concatenate([tops, -tops]), concatenate([bottoms, bottoms])
        return forms.ratio_form(reader, tops or unread(top) * sign, bottoms)


def is_curved(node: Any) -> bool:
    return isinstance(node, Traced) and not node.facts.affine


def _turn(piece: Piece) -> int:
    """Linear limits are read first and cones next, as the signs in other functions may follow from them."""
    if not isinstance(piece, Curved):
        return 0 if isinstance(piece, Rows) else 2
    return 1 if piece.cone else 0 if isinstance(piece.function, Traced) and piece.function.facts.affine else 2


def _like(piece: Piece, x: Array) -> Piece:
    """A user's set may give JAX arrays for a NumPy x."""
    if isinstance(x, jax.Array):
        return piece
    parts: list[Any] = [np.asarray(part, x.dtype) if isinstance(part, jax.Array) else part for part in piece]
    return type(piece)(*parts)


def _at_most(reader: Reader, values: Expression, level: Array) -> Limit:
    live = level < np.inf
    return Limit(reader.constant(library(level).where(live, level, 0)) - values, live)


def _parts(objective: Objective, x: Array) -> Array:
    return jax.numpy.concatenate(objective._parts(x))
