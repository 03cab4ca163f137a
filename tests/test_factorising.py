"""No factorisation of ours makes a batched LAPACK call that can block XLA's threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import close

import fpqsm_jax as fp
from fpqsm_jax._core import factorising
from fpqsm_jax._core.layout import flatten_point

RNG = np.random.default_rng(0)
SQUARES = RNG.normal(size=(40, 12, 12))


def clipped(matrix, eigh):
    values, vectors = eigh(matrix + matrix.T)
    return jnp.sum(((vectors * jnp.maximum(values, 0)) @ vectors.T) ** 3)


def projected(matrix):
    return jnp.sum(fp.Affine(matrix[:5], jnp.ones(5))(jnp.arange(12.0)) ** 3)


def projected_by_jax(matrix):
    x = jnp.arange(12.0)
    return jnp.sum((x - jnp.linalg.pinv(matrix[:5]) @ (matrix[:5] @ x - 1)) ** 3)


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (lambda m: clipped(m, factorising.eigh), lambda m: clipped(m, jnp.linalg.eigh)),
        (projected, projected_by_jax),
    ],
    ids=["eigh", "Affine"],
)
def test_batched_values_and_gradients_go_in_small_groups(ours, reference):
    executable = jax.jit(jax.vmap(jax.value_and_grad(ours))).lower(SQUARES).compile()
    assert not factorising.can_block(executable)
    values, gradients = executable(SQUARES)
    value, gradient = jax.jit(jax.value_and_grad(reference))(SQUARES[-1])
    close(values[-1], value, 1e-10)
    close(gradients[-1], gradient, 1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_rows_of_a_huge_affine_set_need_no_dense_matrix(xp):
    layout, x = flatten_point("x", xp.zeros(10**6))
    bound = fp.Affine(scipy.sparse.eye_array(10**6), 1)._bind(layout, x)
    assert bound._pieces(x)[0].matrix.data.shape == (10**6,)
    with pytest.raises(ValueError, match=r"GB.*Polyhedron"):
        bound._apply(x)


def test_the_semidefinite_projection_goes_in_small_groups():
    cubes = lambda matrix: jnp.sum(fp.PositiveSemidefinite()(2 * matrix) ** 3)
    executable = jax.jit(jax.vmap(jax.value_and_grad(cubes))).lower(SQUARES).compile()
    assert not factorising.can_block(executable)
    close(executable(SQUARES)[0][-1], clipped(SQUARES[-1], np.linalg.eigh), 1e-10)
