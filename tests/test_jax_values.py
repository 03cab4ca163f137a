"""JAX's own kinds of values and settings, through whole solves. (x² + s)/x is least at √s."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SMALL, STARTS, X0, algorithm_1, close, portfolio
from test_sets import SETS
from test_tracing import looped, with_jvp, with_vjp

import fpqsm_jax as fp


def unit_cost(numerator):
    return fp.Problem(fp.Ratio(numerator, lambda x: x[0]), domain=fp.Box(0.1, 10))


def test_keys_in_closures_and_in_batch_data():
    build = lambda key: unit_cost(lambda x: x[0] ** 2 + jnp.exp(jax.random.normal(key)))
    keys = jax.random.split(jax.random.key(0), 3)
    due = 2 * np.exp(jax.vmap(jax.random.normal)(keys) / 2)
    close(fp.solve(build(keys[0]), [1.0]).value, due[0], 1e-7)
    close(fp.solve_batch(build, keys, [1.0]).value, due, 1e-7)


@pytest.mark.parametrize("cubic", [with_jvp, with_vjp, looped])
def test_each_solve_has_its_own_rule_and_data(cubic):
    """a(x³ + y³) − 3(x + y) + 9 is least at x = y = 1/√a."""
    build = lambda f: fp.Problem(
        fp.Ratio(lambda x: f(x) - 3 * x.sum() + 9, lambda x: 1.0), domain=fp.Box(0, 5)
    )
    for a in 1.0, 4.0, 9.0:
        solution = fp.solve(build(cubic(a)), np.full(2, 2.0), compiled=True)
        assert solution.status == fp.Status.OPTIMAL
        close(solution.value, 9 - 4 / a**0.5, 1e-7)


def test_the_modulus_of_a_complex_intermediate():
    """The smallest circle round an acute triangle passes through its corners."""
    radius = fp.WorstRatio(lambda x: jnp.abs(x[0] + 1j * x[1] - np.array([0, 2, 1 + 3j])), lambda x: 1.0)
    close(fp.solve(fp.Problem(radius), [0.3, 0.2]).value, 5 / 3, 1e-7)


def test_a_nan_that_no_lane_reads_and_one_that_a_lane_does():
    build = lambda changes: unit_cost(lambda x: jnp.sum((changes * (x[0] ** 2 + 1))[1:]))
    batch = fp.solve_batch(build, np.array([[np.nan, 1, 2], [1, np.nan, 2]]), [3.0])
    assert batch.status.tolist() == [fp.Status.OPTIMAL, fp.Status.INVALID_INPUT]
    close(batch.value[0], 6, 1e-7)


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", SETS)
def test_sets_under_strict_promotion(name):
    x = jnp.array([2.0, -1.5, 0.3, 1.0]).reshape((2, 2) if name == "semidefinite" else 4)
    both = jax.jit(jax.value_and_grad(lambda x: jnp.sum(SETS[name][0](x) ** 2)))
    with strict():
        found = both(x)
    for ours, due in zip(found, both(x)):
        close(ours, due, 1e-14)


def test_algorithm_1_under_strict_promotion():
    method = fp.FPQSM(0.5)
    with strict():
        stepped = method.step(SMALL, method.init(SMALL, jnp.asarray(X0))).x
        grid = fp.sweep(SMALL, STARTS, [0.5], max_steps=1)
        slope = jax.grad(lambda v: fp.solve(SMALL, X0, method=fp.FPQSM(v), max_steps=1).x[0])(0.5)
    first = lambda v: algorithm_1(SMALL, X0, lambda k: v, 1)[0]
    close([stepped, grid.x[0, 0]], [first(0.5)] * 2, 1e-12)
    close(slope, (first(0.501) - first(0.499))[0] / 0.002, 1e-6)


@pytest.mark.slow
def test_the_default_under_strict_promotion():
    means = np.array([[0.05, 0.06, 0.07, 0.065], [0.06, 0.05, 0.055, 0.07]])
    build = lambda mean: portfolio((mean, np.eye(4)))
    both = lambda mean: (solution := fp.solve(build(mean), np.ones(4))).value + solution.x[0]
    run = lambda: (both(means[0]), jax.grad(both)(means[0]), fp.solve_batch(build, means, np.ones(4)).value)
    with strict():
        found = run()
    for ours, due in zip(found, run()):
        close(ours, due, 1e-9)


def test_no_float64_is_read_as_bits_on_a_tpu():
    sweep = lambda starts: fp.sweep(SMALL, starts, [0.1], max_steps=100).best.value
    text = lambda platform: jax.export.export(jax.jit(sweep), platforms=[platform])(STARTS).mlir_module()
    assert "bitcast_convert" in text("cpu") and "bitcast_convert" not in text("tpu")
