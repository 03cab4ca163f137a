"""A solve as a layer: derivatives that are never NaN, smoothing, and lanes that cannot gain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close
from jax.scipy.special import entr
from scipy import optimize, special

import fpqsm_jax as fp
from benchmarks import gradient_sweep

DRAW = np.random.default_rng(0)
ROOT, SCENARIOS = np.eye(6) + 0.2 * DRAW.normal(size=(6, 6)), DRAW.normal(size=(40, 6))
MEANS, PAYOFF, EQUAL = DRAW.normal(0.4, 0.5, (8, 6)), DRAW.normal(size=6), np.ones(6) / 6


def sharpe(mean):
    ratio = fp.Ratio(lambda w: mean @ w, lambda w: jnp.linalg.norm(ROOT @ w))
    return fp.Problem(ratio, [], fp.Simplex(1), maximize=True)


def shortfall(mean):
    ratio = fp.Ratio(lambda w: mean @ w, lambda w: fp.risk.expected_shortfall(SCENARIOS @ w, 0.8))
    return fp.Problem(ratio, [], fp.Simplex(1), maximize=True)


def sharpe_gradient(mean):
    """Of PAYOFF @ weights, from the assets that are held."""
    y = optimize.nnls(ROOT, np.linalg.solve(ROOT.T, mean))[0]
    held, gradient = y > 0, np.zeros(6)
    gradient[held] = np.linalg.solve(ROOT[:, held].T @ ROOT[:, held], PAYOFF[held] - PAYOFF @ y / y.sum())
    return gradient / y.sum()


def compilations(function):
    """The result, and the names of what was compiled for it."""
    names = []
    listen = lambda event, *_, fun_name="", **__: (
        event.endswith("backend_compile_duration") and names.append(fun_name)
    )
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        return function(), names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_bare_gradient_compiles_no_solver_until_it_is_in_a_loop():
    slope = jax.grad(lambda means: (fp.solve_batch(sharpe, means, EQUAL).x @ PAYOFF).sum())
    for compiles in False, False, True:
        gradient, names = compilations(lambda: slope(MEANS))
        close(gradient, list(map(sharpe_gradient, MEANS)), 1e-9)
        assert any("mapped" in name or "_compiled" in name for name in names) == compiles


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_float32(transform):
    with jax.enable_x64(False):
        loss = lambda means: (fp.solve_batch(sharpe, means, EQUAL).x @ PAYOFF).sum()
        gradient = transform(jax.grad(loss))(MEANS)
    assert gradient.dtype == np.float32
    close(gradient, list(map(sharpe_gradient, MEANS)), 1e-4)


@pytest.mark.parametrize("temperature", [0.02, 0.001])
def test_an_entropy_layer_is_smooth_though_entries_vanish(temperature):
    def first(scores):
        gain = fp.Quasiconvex(lambda x: scores @ x + temperature * entr(x).sum())
        return fp.solve(fp.Problem(gain, [], fp.Simplex(1), True), np.ones(4) / 4).x[0]

    scores = np.array([0.9, 0.9 - temperature, 0.5, 0.1])
    shares = special.softmax(scores / temperature)
    close(jax.grad(first)(scores) * temperature, shares[0] * (np.eye(4)[0] - shares), 1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_redundant_equalities_and_an_l1_limit(x64):
    def nearest(target):
        sets = [fp.Affine([[1, 1, 1, 1], [2, 2, 2, 2]], [0, 0]), fp.L1Ball(0, 2)]
        distance = fp.Quasiconvex(lambda x: jnp.sum((x - target) ** 2))
        return fp.solve(fp.Problem(distance, sets), np.zeros(4)).x[0]

    with jax.enable_x64(x64):  # x is (0.6, 0.4, 0, −1)
        close(jax.grad(nearest)(np.array([2.2, 2, 0, -3])), [0.5, -0.5, 0, 0], 1e-8 if x64 else 1e-4)


def test_a_tie_gives_the_least_change_and_not_a_huge_one():
    def first(numbers):
        cost = fp.LinearFractional(numbers[:3], 1, 0, 1)
        return fp.solve(fp.Problem(cost, [], fp.Simplex(numbers[3])), np.ones(3)).x[0]

    close(jax.grad(first)(np.array([1.0, 1, 2, 1])), [0, 0, 0, 0.5], 2e-2)


def central_point(scores, mu):
    """Of the simplex, for the largest scores @ x."""
    level = optimize.brentq(lambda v: (mu / (v - scores)).sum() - 1, scores.max() + mu / 2, 99, xtol=1e-15)
    return mu / (level - scores)


def test_smoothing_differentiates_the_central_path():
    def best(scores):
        problem = fp.Problem(fp.LinearFractional(scores, 0, 0, 1), [], fp.Simplex(1), True)
        return fp.solve(problem, EQUAL, smoothing=0.3).x

    scores = MEANS[0]
    mu = 0.3 * scores.max() / 7  # six bounds, and that of the unit
    close(best(scores), scores == scores.max(), 1e-7)
    due = [
        PAYOFF @ (central_point(scores + h, mu) - central_point(scores - h, mu)) / 2e-6
        for h in 1e-6 * np.eye(6)
    ]
    slope = jax.grad(lambda scores: PAYOFF @ best(scores))
    close(slope(scores), due, 1e-3)
    close(slope(1e6 * scores) * 1e6, due, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit",
    [
        fp.Ball(0, 0.5),
        fp.Sublevel(lambda w: -entr(w).sum(), -1.5),
        fp.Sublevel(lambda w: jnp.sum(w**2) / (1 + w[0]), 0.2),
        fp.Sublevel(lambda w: jnp.linalg.eigvalsh(jnp.diag(w[:2]) + w[2] * (1 - np.eye(2)))[-1], 0.1),
    ],
    ids=["second-order", "exponential", "quotient", "semidefinite"],
)
def test_smoothing_vanishes_through_each_cone(limit):
    def slope(smoothing):
        problem = lambda mean: fp.Problem(sharpe(mean).objective, [limit], fp.Simplex(1), True)
        return jax.grad(lambda mean: PAYOFF @ fp.solve(problem(mean), EQUAL, smoothing=smoothing).x)(MEANS[0])

    exact, blurred = slope(0), slope(0.3)
    close(slope(1e-7), exact, 1e-3)
    assert np.isfinite(blurred).all() and np.abs(blurred - exact).max() > 1e-2 * np.abs(exact).max()


@pytest.mark.parametrize("build", [sharpe, pytest.param(shortfall, marks=pytest.mark.slow)])
def test_a_lane_that_cannot_gain_has_the_derivatives_of_its_numerator(build):
    means = np.stack([-np.abs(MEANS[0]), MEANS[1]])
    best = means[0] == means[0].max()
    solve = lambda means: fp.solve_batch(build, means, EQUAL, smoothing=0.5)
    found = solve(means)
    np.testing.assert_array_equal(found.status, [fp.Status.NOT_QUASICONVEX, fp.Status.OPTIMAL])
    close(found.x[0], best, 1e-6)
    assert "best numerator" in found.message[0]
    mu, scores = 0.5 * -means[0].max() / 7, means[0]
    due = [
        PAYOFF @ (central_point(scores + h, mu) - central_point(scores - h, mu)) / 2e-7
        for h in 1e-7 * np.eye(6)
    ]
    close(jax.grad(lambda means: PAYOFF @ solve(means).x[0])(means), [due, np.zeros(6)], 1e-3)
    close(jax.grad(lambda means: solve(means).value[0])(means)[0], best * found.value[0] / scores.max(), 1e-6)


@pytest.mark.parametrize("smoothing", [-1, np.nan, "much"])
def test_bad_smoothing_is_named(smoothing):
    with pytest.raises(ValueError, match="smoothing must be"):
        fp.solve_batch(sharpe, MEANS, EQUAL, smoothing=smoothing)


@pytest.mark.slow
def test_second_derivatives_of_a_batch():
    weights = lambda means: (fp.solve_batch(sharpe, means, EQUAL).x @ PAYOFF).sum()
    due = [
        (sharpe_gradient(m + 1e-6 * PAYOFF) - sharpe_gradient(m - 1e-6 * PAYOFF)) / 2e-6 for m in MEANS[:2]
    ]
    close(jax.jvp(jax.grad(weights), (MEANS[:2],), (np.stack([PAYOFF] * 2),))[1], due, 1e-6)


@pytest.mark.parametrize("build", [sharpe, shortfall])
@pytest.mark.parametrize("compiled", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch_starts_warm_from_an_earlier_one(build, compiled):
    solve = lambda means, x0: fp.solve_batch(build, means, x0, compiled=compiled)
    spoilt = np.r_[MEANS[:-1], np.full((1, 6), np.nan)]
    earlier, moved = solve(spoilt, EQUAL), MEANS * (1 + 0.01 * np.sign(PAYOFF))
    warm, cold = solve(moved, earlier), solve(moved, EQUAL)
    assert earlier.status[-1] == fp.Status.INVALID_INPUT and (warm.status == fp.Status.OPTIMAL).all()
    close(warm.value, cold.value, 1e-7)
    assert warm.steps.sum() < 0.8 * cold.steps.sum()
    with pytest.raises(ValueError, match="batch of shape"):
        solve(MEANS[:3], earlier)


def losing(numbers, cost):
    """No asset gains. The best numerator fills the best assets up to a cap, or as far as costs allow."""
    mean, cap = -np.abs(MEANS[0]) * numbers[0], numbers[1]
    ratio = fp.Ratio(lambda w: mean @ w - cost * jnp.sum(w**2), lambda w: jnp.linalg.norm(ROOT @ w))
    return fp.Problem(ratio, [fp.Box(0, cap)], fp.Simplex(1), maximize=True)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
@pytest.mark.parametrize("cost", [0, 0.5])
def test_the_value_of_a_lane_that_cannot_gain_follows_its_x(cost, transform):
    numbers, solve = np.array([1.0, 0.4]), lambda numbers: fp.solve(losing(numbers, cost), EQUAL, tol=1e-11)
    assert solve(numbers).status == fp.Status.NOT_QUASICONVEX
    due = [(solve(numbers + h).value - solve(numbers - h).value) / 2e-4 for h in 1e-4 * np.eye(2)]
    close(transform(jax.grad(lambda numbers: solve(numbers).value))(numbers), due, 1e-5)
    by_mean = jax.grad(lambda scale: fp.solve(losing((scale, 0.4), cost), EQUAL).value)
    close(transform(by_mean)(1.0), due[0], 1e-5)


@pytest.mark.parametrize(
    "charge",
    [
        lambda w, row: jnp.sum(jnp.abs(w - row / 4) ** 1.5),
        lambda w, row: jnp.sum(jnp.maximum(w - row / 4, 0) ** 1.5),
        lambda w, row: row @ w**2,
        lambda w, row: w @ (jnp.outer(row, row) + np.eye(6)) @ w,
    ],
    ids=["impact", "one-sided impact", "squares", "variance"],
)
def test_a_curved_charge_on_a_batchs_own_numbers_is_read(charge):
    def build(row):
        ratio = fp.Ratio(lambda w: row @ w - 0.3 * charge(w, row), lambda w: 1 + PAYOFF**2 @ w)
        return fp.Problem(ratio, [fp.Box(0, 0.5 + row[0])], fp.Simplex(1), maximize=True)

    rows, solve = np.abs(MEANS[:2]), lambda rows: fp.solve_batch(build, rows, EQUAL, tol=1e-10)
    found, slope = jax.jvp(solve, (rows,), (rows[::-1],))
    assert found.proved.all() and (found.status == fp.Status.OPTIMAL).all()
    up, down = (solve(rows + h * rows[::-1]).value for h in (1e-4, -1e-4))
    close(slope.value, (up - down) / 2e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["--seed 51", "--seed 17 --forward", "--seed 229", "--seed 150", "--seed 21 --smoothing 0.1"],
    ids=["cubes at zero", "entropy at zero", "a huge worst ratio", "slow refinement", "blocked centring"],
)
def test_random_lanes_against_finite_differences(options):
    assert gradient_sweep.main(["--count", "10", *options.split()]) == 0


def test_a_lane_that_a_fallback_finishes_has_derivatives(monkeypatch):
    def nearest(weights):  # of unknown sign while the problem is read, so a fallback stands by
        limit = fp.Sublevel(lambda x: weights @ x**2, 1)
        return fp.solve(fp.Problem(fp.LinearFractional([1, 1], 0, 0, 1), [limit], maximize=True), np.zeros(2))

    report = fp.Newton._report
    stalled = lambda *given: (found := report(*given))._replace(status=0 * found.status + fp.Status.STALLED)
    monkeypatch.setattr(fp.Newton, "_report", stalled)
    found, slope = jax.jvp(nearest, (np.array([2.0, 2]),), (np.array([1.0, 1]),))
    assert found.status == fp.Status.OPTIMAL
    close(slope.x, [-1 / 8, -1 / 8], 1e-7)  # x is 1/√(2·weight)


def test_a_power_of_x_is_sized_within_its_bounds():
    """The denominator's small slopes suggest that x is large."""
    ratio = fp.LinearFractional(np.linspace(1, 2, 12), 0, 0.02 * PAYOFF.repeat(2), 1)
    limit = fp.Sublevel(lambda x: jnp.sum(x**3), 0.02)
    found = fp.solve(fp.Problem(ratio, [limit], fp.Simplex(1)), np.ones(12))
    assert found.status == fp.Status.OPTIMAL and found.steps < 22


@pytest.mark.parametrize("x64", [True, False])
def test_an_infimum_that_is_not_attained_has_the_derivative_of_its_limit(x64):
    def least(slope):
        ratio = fp.LinearFractional(jnp.stack([slope, 5.0]), 3, [2, 1], 1)
        return fp.solve(fp.Problem(ratio, [], fp.Box(0, np.inf)), np.ones(2))

    with jax.enable_x64(x64):
        found, slope = jax.jvp(least, (1.0,), (1.0,))
    assert found.status == fp.Status.OPTIMAL and np.isfinite(slope.x).all()
    close(slope.value, 0.5, 1e-7 if x64 else 1e-3)
