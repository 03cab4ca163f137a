"""The layout for small batches gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

from fpqsm_jax._core.factorising import factorise
from fpqsm_jax._core.lanes import any_lane, seldom, when
from fpqsm_jax._core.lanes_last import lanes_last

SHARED = np.random.default_rng(1).normal(size=(70, 5))


def products(a, v):
    long = SHARED @ v
    return a @ a.T, v @ a, a @ SHARED.T, long.max(), long @ long, (long[:31] ** 2).sum(), (a * v).sum()


def moves(a, v):
    row = jnp.argmax(v)
    own = a.at[row[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return own, a[row], a[np.array([3, 0, 0])], jnp.pad(a.T[::-1, 1::2], 1), jnp.sort(v), v.at[row].add(1)


def loops(a, v):
    grown = jax.lax.while_loop(lambda w: jnp.abs(w).max() < 30, lambda w: 2 * w + a[0], v)
    swapped = jax.lax.fori_loop(0, 3, lambda _, pair: (pair[1], pair[0] + 1), (v, SHARED[0]))
    return grown, swapped, jax.lax.scan(lambda total, row: (total + row, total), v, a)


def branches(a, v):
    rare = when(v[0] > 1, lambda: seldom(lambda: jnp.sin(a @ v)), v)
    return rare, jax.lax.cond(v[1] > 0, jnp.exp, jnp.cos, v), any_lane(v[2] > 0) * v


def solves(a, v):
    return factorise(a @ a.T + np.eye(5))(v), jnp.isnan(factorise(-a @ a.T)(v)).any()


@pytest.mark.parametrize("function", [products, moves, loops, branches, solves])
def test_each_kind_of_operation(function):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(101, 5, 5)), rng.normal(size=(101, 5))
    found = jax.jit(jax.vmap(lambda a, v: lanes_last(lambda: function(a, v))))(*data)
    for pair in zip(*map(jax.tree.leaves, (found, jax.jit(jax.vmap(function))(*data))), strict=True):
        close(*(np.asarray(part, float) for part in pair), 1e-12)


def test_inside_a_second_vmap():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2, 9, 5, 5)), rng.normal(size=(2, 9, 5))
    twice = lambda function: jax.jit(jax.vmap(jax.vmap(function)))(*data)
    both = lambda a, v: solves(a, v)[0] + loops(a, v)[0] + branches(a, v)[0]
    close(twice(lambda a, v: lanes_last(lambda: both(a, v))), twice(both), 1e-12)
