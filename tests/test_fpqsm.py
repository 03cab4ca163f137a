import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import SMALL, STARTS, X0, algorithm_1, best_efficiency, close, with_costs
from scipy.optimize import minimize

import fpqsm_jax as fp


@pytest.mark.parametrize(
    ("rule", "step"),
    [
        (0.5, lambda k: 0.5),
        (fp.diminishing(3, 0.7), lambda k: 3 / k**0.7),
        (optax.exponential_decay(1.0, 1, 0.5), lambda k: 0.5 ** (k - 1)),
    ],
)
@pytest.mark.parametrize("compiled", [None, True])
def test_iterates_match_numpy(rule, step, compiled):
    run = fp.solve(SMALL, X0, method=fp.FPQSM(rule), max_steps=120, history=1, compiled=compiled)
    close(run.history.x, algorithm_1(SMALL, X0, step, 120), 1e-9)
    close(run.x, run.history.x[-1], 0)
    assert (run.status, run.steps) == (fp.Status.MAX_STEPS, 120)


def test_averaging_schedule_and_stepping_by_hand():
    method = fp.FPQSM(0.5, averaging=lambda count: 0.2 + 0.5 / (count + 1.0))
    expected = algorithm_1(SMALL, X0, lambda k: 0.5, 20, lambda k: 0.2 + 0.5 / k)[-1]
    state = method.init(SMALL, jnp.asarray(X0))
    for _ in range(20):
        state = method.step(SMALL, state)
    close(state.x, expected, 1e-9)
    close(fp.solve(SMALL, X0, method=method, max_steps=20).x, expected, 1e-9)


@pytest.mark.parametrize("size", [0.01, 0.3, 1.0])
def test_leaving_out_distant_rows_changes_neither_the_iterates_nor_the_best(size):
    problem, starts = fp.paper.bounded(1, n=10, m=64)
    rows, iterates = problem.constraints[0], algorithm_1(problem, starts[0] / 4, lambda k: size, 410)
    run = fp.solve(problem, starts[0] / 4, method=fp.FPQSM(size), max_steps=410, tol=1e-2, compiled=True)
    y = iterates @ rows.matrix.T
    violations = (np.maximum(rows.lower - y, y - rows.upper) / np.linalg.norm(rows.matrix, axis=1)).max(
        axis=1
    )
    feasible = violations <= 1e-2 * np.sqrt(np.mean(iterates**2, axis=1))
    best = np.argmax(np.where(feasible, [problem.value(x) for x in iterates], -np.inf))
    close(run.x, iterates[-1], 1e-9)
    close(run.violation + 1, max(violations[-1], 0) + 1, 1e-9)
    close(run.residual + 1, np.linalg.norm(iterates[-1] - problem.mapping(iterates[-1])) + 1, 1e-9)
    assert run.best.feasible == feasible.any()
    close(run.best.x, iterates[best if feasible.any() else -1], 1e-9)


def test_history_is_strided_and_memory_does_not_grow_without_it():
    run = fp.solve(SMALL, X0, method=fp.FPQSM(0.5), max_steps=25, history=10)
    np.testing.assert_array_equal(run.history.step, [10, 20, 25])
    close(run.history.x, algorithm_1(SMALL, X0, lambda k: 0.5, 25)[[9, 19, 24]], 1e-9)

    def scratch(steps):
        solve = jax.jit(lambda x: fp.solve(SMALL, x, method=fp.FPQSM(0.5), max_steps=steps))
        return solve.lower(X0).compile().memory_analysis().temp_size_in_bytes

    assert scratch(1_000_000) <= 1.1 * scratch(10_000)


def test_sweep_mixes_rules():
    rules = [fp.constant(0.5), fp.diminishing(2), optax.constant_schedule(0.25)]
    grid = fp.sweep(SMALL, STARTS[:2], rules, max_steps=60)
    assert grid.value.shape == (2, 3)
    for i, start in enumerate(STARTS[:2]):
        for j, step in enumerate([lambda k: 0.5, lambda k: 2 / k, lambda k: 0.25]):
            close(grid.x[i, j], algorithm_1(SMALL, start, step, 60)[-1], 1e-9)


def test_vmap_over_data_isolates_a_bad_lane():
    costs = SMALL.objective.unit_costs * np.array([[2.0], [np.nan], [-1.0]])
    runs = jax.jit(jax.vmap(lambda c: fp.solve(with_costs(c), X0, method=fp.FPQSM(0.5), max_steps=60)))(costs)
    close(runs.x[0], algorithm_1(with_costs(costs[0]), X0, lambda k: 0.5, 60)[-1], 1e-9)
    assert list(runs.status) == [fp.Status.MAX_STEPS, fp.Status.INVALID_INPUT, fp.Status.INVALID_INPUT]


@pytest.mark.slow
def test_new_numbers_compile_nothing():
    def work(seed):
        problem, starts = fp.paper.bounded(seed, n=4, m=3)
        mean = np.random.default_rng(seed).random(4)
        closure = fp.Problem(fp.Ratio(lambda x: mean @ x, lambda x: x @ x + 1.5 + seed), maximize=True)
        fp.sweep(problem, starts, [0.1 + seed, fp.diminishing(1 + seed)], max_steps=10)
        fp.solve(closure, starts[0], method=fp.FPQSM(0.1 + seed), max_steps=10)
        fp.solve(closure, starts[0], tol=1e-7 / (1 + seed))
        bounded = lambda cap: fp.Problem(fp.LinearFractional([1], 1, [1], 2), [fp.HalfSpace([-1], cap)])
        jax.vmap(jax.grad(lambda cap: fp.solve(bounded(cap), [1.0]).value))(mean)

    compiles = []
    listen = lambda event, *_, **__: compiles.append(event) if "backend_compile" in event else None
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        work(0)
        first = len(compiles)
        work(1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compiles) == first > 0


def test_qsm_projects_to_within_a_tenth_of_the_step():
    rows, v = SMALL.constraints[0], 2.0
    run = fp.solve(SMALL, X0, method=fp.QSM(v), max_steps=400, history=1)
    limits = {
        "type": "ineq",
        "fun": lambda u: np.r_[rows.matrix @ u - rows.lower, rows.upper - rows.matrix @ u],
    }
    iterates, moved = np.vstack([X0, run.history.x]), 0
    for x, following in list(itertools.pairwise(iterates))[::40]:
        target = x - v * SMALL.subgradient(x)
        distance = lambda u, target=target: np.sum((u - target) ** 2)
        exact = minimize(distance, x, bounds=[(0, 100)] * 6, constraints=limits, tol=1e-12)
        assert distance(following) <= exact.fun + v / 10
        moved += exact.fun > 1e-6
    assert moved > 0
    assert run.history.violation.max() < 1e-6
    close(run.best.value, best_efficiency(SMALL), 2e-2)
