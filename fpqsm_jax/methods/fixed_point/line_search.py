"""A line search that needs only slopes, as x − T(x) is monotone but need not be any function's gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array

_FLAT = 0.1  # of the first slope; the usual constant of a nearly exact Wolfe search
_GROWTH = 4.0
_TRIALS = 40  # enough to shrink a step to rounding, at a factor of `_GROWTH` each


class _Bracket(NamedTuple):
    trial: Array
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    found: Array
    count: Array  # type: ignore[assignment]


def step_length(slope: Callable[[Array], Array], first: Array, noise: Array) -> Array:
    """A t at which `slope`, which rises from `first` < 0, is nearly zero. NaN counts as too far.

    If the slope jumps across zero the result is just short of the jump, and may be 0.
    """

    def narrowed(now: _Bracket) -> _Bracket:
        value = slope(now.trial)
        short, found = value < 0, jnp.abs(value) <= noise - _FLAT * first
        low, low_slope = jnp.where(short, now.trial, now.low), jnp.where(short, value, now.low_slope)
        high, high_slope = jnp.where(short, now.high, now.trial), jnp.where(short, now.high_slope, value)
        # Secants are exact within one piece of the mapping, and bisection finds the piece.
        share = low_slope / (low_slope - high_slope)
        share = jnp.where((now.count % 2 == 0) & (share > 0), share, 0.5)
        wide = (now.count % 2 == 1) & (low > 0)
        between = jnp.where(wide, jnp.sqrt(low * high), low + share * (high - low))
        trial = jnp.where(found, now.trial, jnp.where(jnp.isinf(high), _GROWTH * low, between))
        return _Bracket(trial, low, low_slope, high, high_slope, found, now.count + 1)

    one = jnp.ones_like(first)
    start = _Bracket(one, 0 * one, first, jnp.inf * one, jnp.inf * one, jnp.asarray(False), jnp.int32(0))
    going = lambda now: (first < 0) & ~now.found & (now.count < _TRIALS)
    end = jax.lax.while_loop(going, narrowed, start)
    return jnp.where(end.found, end.trial, end.low)
