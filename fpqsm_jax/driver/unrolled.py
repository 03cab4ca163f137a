"""Taking a fixed number of steps in `lax.scan`: differentiably, and without the rows that cannot matter."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._core.arrays import Array, norm, select
from .._core.lanes import any_lane, least_over_lanes
from ..methods import FPQSM, Method, State

_CHUNK = 50


def take_steps(
    method: Method, work: Any, state: State, tol: Array, count: int, stop: Array | None = None
) -> State:
    """`count` steps, or as many of them as come before step `stop`.

    Blocks of about √count steps are checkpointed, which keeps reverse mode's memory near √count.
    """
    if count == 0:
        return state
    length = min(count, _CHUNK)
    chunks = -(-count // length)
    per_block = max(1, round(math.sqrt(count) / length))
    blocks = -(-chunks // per_block)
    if stop is None and blocks * per_block * length == count:
        chunk = lambda state: _chunk(method, work, state, tol, length, None)
    else:
        end = state.steps + count if stop is None else jnp.minimum(state.steps + count, stop)
        masked = lambda state: _chunk(method, work, state, tol, length, end)
        chunk = lambda state: jax.lax.cond(any_lane(state.steps < end), masked, lambda state: state, state)
    block = lambda state: _repeat(
        jax.checkpoint(chunk, prevent_cse=False) if per_block > 1 else chunk, state, per_block
    )
    return _repeat(jax.checkpoint(block, prevent_cse=False), state, blocks)


def step_until(method: Method, work: Any, state: State, tol: Array, stop: Array) -> State:
    """Steps up to `stop`, a traced count. Not for reverse mode."""
    return jax.lax.while_loop(
        lambda s: s.steps < stop, lambda s: _chunk(method, work, s, tol, _CHUNK, stop), state
    )


def _repeat(function: Any, carry: Any, times: int) -> Any:
    return jax.lax.scan(lambda carry, _: (function(carry), None), carry, length=times)[0]


def _chunk(method: Method, work: Any, state: State, tol: Array, length: int, end: Array | None) -> State:
    def step(work: Any, state: State) -> State:
        stepped = method._advance(work, state, tol)
        return stepped if end is None else select(state.steps < end, stepped, state)

    in_full = lambda: _repeat(lambda state: step(work, state), state, length)
    near = (
        work._near(jax.lax.stop_gradient(state.point)) if isinstance(method, FPQSM) and length >= 10 else None
    )
    if near is None or not isinstance(method, FPQSM):
        return in_full()
    narrowed, room = near

    def tracked(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        current, spread, size = carry
        size = jnp.maximum(size, method.step_size._at(current.steps + 1, current.point))
        current = step(narrowed, current)
        return current, jnp.maximum(spread, jnp.abs(current.point - state.point)), size

    def narrowly() -> tuple[State, Array]:
        """The steps are exact if no point at which T was evaluated got as far as a dropped row."""
        result, spread, size = _repeat(
            tracked, (state, jnp.zeros_like(state.point), jnp.zeros_like(room)), length
        )
        return result, ~any_lane(norm(spread) + size >= room)

    result, exact = jax.lax.cond(
        least_over_lanes(~(room <= 0)), narrowly, lambda: (state, jnp.asarray(False))
    )
    return jax.lax.cond(exact, lambda: result, in_full)
