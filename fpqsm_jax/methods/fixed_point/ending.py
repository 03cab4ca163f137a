"""Drawing an answer from the path, and measuring how good it is."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.arrays import Array
from ..._core.lanes import when
from ..tolerance import allowed_gap
from . import evidence
from .equation import Equation, Forces, lengths, signs
from .path import Move, Path
from .restoration import Allowance, by_chords, by_walking

_ROUNDINGS = 4  # a move of this many rounding errors is no move
_ON_PIECE = 0.01  # of the root's move; a guess that moves less has the right constraints binding
_FAR = 1e8  # sizes of x; how far a fixed point must be ruled out


class Forecast(NamedTuple):
    """The path's end by its tangents, before it is made feasible."""

    x: Array
    value: Array
    root: Array  # where the bound was taken
    forces: Forces  # there
    bound: Array  # on the optimum, before the half-spaces slide
    gap: Array  # if x is feasible and they slide all the way
    unsettled: Array  # the part of that gap which more steps in this stage would remove
    allowed: Array
    on_piece: Array


class Answer(NamedTuple):
    x: Array
    value: Array
    fixed: Array  # by every mapping, to rounding, and within `tol` of the other sets
    gap: Array
    off_level: Array  # the part of that gap which is due to α
    optimal: Array


def forecast(equation: Equation, move: Move, tol: Array) -> Forecast:
    newton, stage = move.newton, move.newton.stage
    root, (slope, forces) = newton.ahead(), newton.balance()
    total = slope + equation.resistance(root, forces, stage)
    bound = evidence.lagrangian(equation, root, newton.level, stage, forces)
    bound -= evidence.best_gain(equation, root, total, newton.sizes)
    x = equation.clipped(root + jnp.sum(move.tangents, axis=0))
    value = equation.level(x).value
    return Forecast(
        x=x,
        value=value,
        root=root,
        forces=forces,
        bound=bound,
        gap=jnp.abs(value - bound - jnp.sum(forces.moves @ (root - x) / stage.steps)),
        unsettled=evidence.best_gain(equation, root, total + equation.barrier(root, stage), newton.sizes),
        allowed=_allowed(move, jnp.where(jnp.isfinite(value), value, 0), tol),
        on_piece=jnp.all(
            lengths(equation.moves(x)) <= _ON_PIECE * lengths(forces.moves) + _ROUNDINGS * newton.noise
        ),
    )


def _allowed(move: Move, value: Array, tol: Array) -> Array:
    newton = move.newton
    return allowed_gap(value, jnp.abs(newton.slope) @ newton.sizes, newton.stage.scales.variation, tol)


def answer(equation: Equation, now: Path, move: Move, ahead: Forecast, wanted: Array, tol: Array) -> Answer:
    """A feasible point near the forecast, if one is `wanted` and is found; else the path's own point."""
    newton, stage, sizes = move.newton, now.stage, move.newton.sizes
    scales = stage.scales._replace(strengths=now.strengths)
    allowance = Allowance(
        _ROUNDINGS * newton.noise, tol / 10 * equation.spans(move.x, sizes) / len(sizes) ** 0.5
    )

    def restored() -> tuple[Array, Array]:
        start = jnp.where(move.centred & jnp.isfinite(ahead.value), ahead.x, move.x)
        near = by_chords(equation, start, stage, allowance, newton.solve)
        return by_walking(equation, near, scales, allowance)

    x, fixed = when(wanted, restored, (move.x, jnp.asarray(False)))
    value = equation.level(x).value
    gap = jnp.abs(value - ahead.bound - evidence.depth(equation, ahead.root, ahead.forces.moves, stage, x))
    # The bound is for a − αb, and says as much of the ratio only if α is the value that is claimed.
    fractional = equation.model.traits.fractional
    off_level = jnp.abs(value - newton.level.value) if fractional else jnp.zeros_like(gap)
    gap += off_level
    # Rounding must not be able to hide a distance of more than `tol`.
    sharp = jnp.all(allowance.moves <= tol * now.strengths * lengths(sizes))
    optimal = move.centred & fixed & sharp & jnp.isfinite(value) & (gap <= _allowed(move, value, tol))
    if not fractional:  # a plateau's gap is tiny too, but not beside its own slope and curvature
        probe = signs(x) * sizes
        optimal &= gap < tol**0.5 * (
            jnp.abs(newton.slope) @ sizes + jnp.maximum(probe @ newton.bend(probe), 0)
        )
    return Answer(x, value, fixed, gap, off_level, optimal)


def is_empty(equation: Equation, now: Path, move: Move) -> Array:
    """Whether moves that are far above rounding rule out every fixed point."""
    newton, far = move.newton, _FAR * jnp.mean(now.stage.scales.sizes)
    clear = lengths(newton.forces.moves) > newton.noise / equation.eps**0.25
    forces = newton.forces._replace(moves=jnp.where(clear[:, None], newton.forces.moves, 0))
    return jnp.any(clear) & evidence.excludes_all(equation, now.x, forces, now.stage, now.home, far)
