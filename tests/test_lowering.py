"""Accelerator readiness: lowering needs no such device."""

import jax
import numpy as np
import pytest
from common import SMALL, STARTS, X0, portfolio, with_costs

import fpqsm_jax as fp

COSTS, START = SMALL.objective.unit_costs.astype(np.float32), X0.astype(np.float32)
WIDE = fp.paper.bounded(0, n=6, m=64).problem


def solve(costs):
    solution = fp.solve(portfolio((costs, np.eye(6))), START)
    return solution.value + solution.x[0]


def sweep(costs):
    return fp.sweep(with_costs(costs, WIDE), STARTS.astype(np.float32), [0.1], max_steps=100).value.sum()


def lowered(function, platforms):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=platforms)(COSTS).mlir_module()


@pytest.mark.parametrize("function", [solve, sweep])
def test_values_and_gradients_lower_for_cuda_and_tpu(function):
    text = lowered(jax.value_and_grad(function), ["cuda", "tpu"])
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.while" in text and "callback" not in text
    assert products and all("HIGHEST" in line for line in products)


def test_only_progress_calls_the_host():
    run = lambda progress: (
        lambda x: fp.solve(SMALL, x, method=fp.FPQSM(0.1), max_steps=100, progress=progress).x
    )
    assert "callback" in str(jax.make_jaxpr(run(True))(X0))
    assert "callback" not in str(jax.make_jaxpr(run(False))(X0))
