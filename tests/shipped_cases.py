"""Run by test_shipped.py, with the compile options that users get and JAX's default precision."""

import jax
import jax.numpy as jnp
import numpy as np
from common import SMALL, STARTS, X0, algorithm_1, best_efficiency, close, with_costs

import fpqsm_jax as fp


def test_optimisations_are_on():
    assert not jax.config.read("jax_disable_most_optimizations") and not jax.config.read("jax_enable_x64")


def test_a_long_float32_sum():
    demand = np.random.default_rng(0).choice([1.0, 1.1, 1.3], 4_000_000).astype(np.float32)
    problem = fp.Problem(fp.Ratio(lambda x: jnp.mean((x[0] - demand) ** 2 + 1.1), lambda x: x[0]))
    solution = fp.solve(problem, np.ones(1, np.float32), method=fp.FPQSM(0.1), max_steps=2)
    x = float(solution.x[0])
    close(solution.value, np.mean((x - demand.astype(float)) ** 2 + 1.1) / x, 1e-5)


def test_a_solve_a_batch_and_a_gradient():
    due = [best_efficiency(with_costs(costs)) for costs in STARTS[:3]]
    value = lambda costs: fp.solve(with_costs(costs), X0, compiled=True).value
    close(value(STARTS[0]), due[0], 1e-4)
    with jax.enable_x64(True):
        close(fp.solve_batch(with_costs, STARTS[:3], X0).value, due, 1e-7)
        difference = (value(1.0001 * STARTS[0]) - value(0.9999 * STARTS[0])) / 2e-4
        close(jax.grad(value)(STARTS[0]) @ STARTS[0], difference, 1e-3)


def test_a_sweep():
    with jax.enable_x64(True):
        grid = fp.sweep(SMALL, STARTS, [0.5], max_steps=120)
    close(grid.x[:, 0], [algorithm_1(SMALL, x, lambda k: 0.5, 120)[-1] for x in STARTS], 1e-9)
