import jax
import numpy as np
import pytest
from common import SMALL, X0, algorithm_1, best_efficiency, close, portfolio, with_costs

import fpqsm_jax as fp
from benchmarks.peers.sharpe import ConvexLoop, moments
from fpqsm_jax._core import factorising

COSTS = SMALL.objective.unit_costs * np.random.default_rng(0).uniform(0.5, 2, (7, 6))


def test_uneven_chunks_and_a_bad_row(capsys):
    costs = np.vstack([COSTS, np.full(6, np.nan)])
    solutions = fp.solve_batch(with_costs, costs, X0, batch_size=3, progress=True)
    assert list(solutions.status) == [fp.Status.OPTIMAL] * 7 + [fp.Status.INVALID_INPUT]
    close(solutions.value[:7], [best_efficiency(with_costs(row)) for row in COSTS], 1e-7)
    assert "7 OPTIMAL, 1 INVALID_INPUT" in str(solutions) and "8/8" in capsys.readouterr().err


def test_under_jit_with_a_start_for_each_row():
    run = lambda costs: fp.solve_batch(
        with_costs, costs, lambda c: 3 * c, method=fp.FPQSM(1), max_steps=9, batch_size=3
    )
    close(jax.jit(run)(COSTS).x, [algorithm_1(with_costs(c), 3 * c, lambda k: 1, 9)[-1] for c in COSTS], 1e-9)


def test_only_the_lanes_that_need_it_get_the_later_stages():
    build = lambda shift: fp.Problem(fp.LinearFractional([0], 1, [1], shift), domain=fp.Box(0, 1))
    solutions = fp.solve_batch(build, [1, -0.5, 3, 4, -0.2], [0.9], batch_size=2)
    np.testing.assert_array_equal(solutions.status, np.array([0, 1, 0, 0, 1]) * fp.Status.NOT_QUASICONVEX)
    close(solutions.value[np.array([0, 2, 3])], [1 / 2, 1 / 4, 1 / 5], 1e-7)


@pytest.mark.slow
def test_all_rolling_sharpe_ratios_match_cvxpy():
    means, factors = moments(fp.datasets.industry_returns().excess)
    weights = ConvexLoop(12).weights(means, factors, 1e-10)
    best = (means * weights).sum(axis=1) / np.linalg.norm(np.einsum("kij,kj->ki", factors, weights), axis=1)
    posed, equal = ~np.isnan(best), np.full(12, 1 / 12)
    assert (len(best), posed.sum()) == (700, 699)

    rough = fp.solve_batch(
        portfolio, (means, factors), equal, method=fp.FPQSM(fp.diminishing(5)), max_steps=5000
    )
    np.testing.assert_allclose(rough.value[posed], best[posed], atol=1e-3)
    exact = fp.solve_batch(portfolio, (means, factors), equal)
    np.testing.assert_array_equal(exact.status, np.where(posed, fp.Status.OPTIMAL, fp.Status.NOT_QUASICONVEX))
    np.testing.assert_allclose(exact.value[posed], best[posed], rtol=1e-6)


def test_batched_factorisations_stay_off_the_thread_pool():
    """A large batched LAPACK call can hang older jaxlib, also when two vmaps make up the batch."""
    roots = np.random.default_rng(0).normal(size=(3, 37, 30, 40))
    matrices, rhs = roots @ roots.swapaxes(2, 3), roots[..., 0]
    for factorise in (factorising.factorise, factorising.factorise_indefinite):
        solve = jax.jit(jax.vmap(jax.vmap(lambda m, b, f=factorise: f(m)(b)))).lower(matrices, rhs).compile()
        close(solve(matrices, rhs), np.linalg.solve(matrices, rhs[..., None])[..., 0], 1e-9)
        assert not factorising.can_block(solve)
    plain = jax.jit(jax.numpy.linalg.eigvalsh).lower(matrices).compile()
    assert factorising.can_block(plain) == factorising._BLOCKS
