"""Decisions shared by all lanes of a `vmap`, so that a `cond` stays a branch and skips its work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .arrays import Array, PyTree, select


@jax.custom_batching.custom_vmap
def _least(value: Array) -> Array:
    return value


@_least.def_vmap
def _least_over_batch(_: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    if batched[0]:
        value = jnp.min(value, axis=0) if len(value) else jnp.ones(value.shape[1:], value.dtype)
    return _least(value), False


def least_over_lanes(value: Array) -> Array:
    """The elementwise minimum over every enclosing `vmap`."""
    return _least(jax.lax.stop_gradient(value))


def any_lane(flag: Array) -> Array:
    return ~_least(~flag)


def when(flag: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` where `flag` holds. It runs only if some lane needs it."""
    if not isinstance(flag, jax.core.Tracer):
        return compute() if flag else otherwise
    return jax.lax.cond(any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)
