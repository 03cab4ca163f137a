"""A first point near the sets, and the problem's scales there."""

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, pattern, unit
from ..fpqsm import FPQSM
from .equation import Equation, Scales, lengths, signs
from .newton import KEPT
from .restoration import Allowance, by_walking

_MARGIN = 0.01  # of x's size; how far inside its bounds a run starts
_FAR = 100  # sizes of x; a probe this far out meets even a distant set's edge
_SEARCH_STEPS = 200  # of Algorithm 1, to find a point where the objective is defined


def paper_step(equation: Equation, x: Array, sizes: Array, bending: Array, k: Array) -> Array:
    """The k-th step of Algorithm 1 with a diminishing size, kept strictly inside the bounds."""
    size = lengths(sizes) / k.astype(x.dtype)
    return equation.toward(x, FPQSM(1.0)._move(equation.problem, x, size, 0.5, bending), KEPT)


def first_point(equation: Equation, x: Array, bending: Array) -> tuple[Array, Scales]:
    x = equation.clipped(x)
    guess = jnp.where(jnp.any(x != 0), jnp.mean(jnp.abs(x)), jnp.mean(equation.model.scale(x)))
    sizes = jnp.abs(x) + guess
    strengths, spans = _strengths(equation, x, sizes), equation.spans(x, sizes)
    roughly = Allowance(equation.eps**0.25 * strengths * lengths(sizes), equation.eps**0.25 * spans)
    x, _ = by_walking(equation, x, Scales(sizes, guess, spans, x[:0], strengths), roughly)
    size = jnp.maximum(jnp.mean(jnp.abs(x)), _MARGIN * guess)
    x = equation.inside(x, _MARGIN * size)

    def undefined(carry: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(equation.level(carry[0]).value) & (carry[1] <= _SEARCH_STEPS)

    search = lambda carry: (
        paper_step(equation, carry[0], jnp.abs(x) + size, bending, carry[1]),
        carry[1] + 1,
    )
    x, _ = jax.lax.while_loop(undefined, search, (x, jnp.int32(1)))
    return x, _measured(equation, x, jnp.abs(x) + size, strengths)


def _measured(equation: Equation, x: Array, sizes: Array, strengths: Array) -> Scales:
    level = equation.level(x)
    # A start at the objective's own minimum has no slope, so a neighbour's counts too.
    points = jnp.stack([x, equation.toward(x, x + signs(x) * sizes / 10, 0.5)])
    slopes = lengths(jax.lax.map(lambda y: equation.slope(y, level), points) * sizes)
    variation = jnp.max(jnp.where(jnp.isfinite(slopes), slopes, 0)) * len(x) ** 0.5
    variation = jnp.where(variation > 0, variation, 1)
    return Scales(sizes, variation, equation.spans(x, sizes), equation.kinks(x, sizes), strengths)


def _strengths(equation: Equation, x: Array, sizes: Array) -> Array:
    """How much x − T(x) grows for a unit of distance, on the way out from `x` in a few directions."""
    probe = sizes * jnp.asarray(pattern(len(x)), x.dtype)

    def rate(offset: Array) -> Array:
        moves = equation.moves(x + offset)
        further = jax.lax.map(lambda move: equation.moves(x + offset + unit(move) * lengths(sizes)), moves)
        return lengths(jnp.diagonal(further).T - moves) / lengths(sizes)

    rates = jax.lax.map(rate, jnp.stack([probe, -probe, sizes, -sizes, _FAR * probe]))
    return jnp.nan_to_num(jnp.nanmin(jnp.where(rates > _FAR * equation.eps, rates, jnp.nan), axis=0), nan=1.0)
