"""Small problems of the kinds that real models are: sparse, degenerate, badly scaled, scale-free."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import convex_optimum
from scipy import optimize, sparse

import fpqsm_jax as fp
from benchmarks.families import degenerate, kinked, scale_free
from benchmarks.families import sparse as sparse_families
from benchmarks.peers import sinr
from benchmarks.reliability import IN_FLOAT32, draw, examine

INF = np.inf
THEMES = sparse_families, degenerate, scale_free, kinked


def assert_optimal(solution, due, tolerance=1e-6):
    assert solution.status == fp.Status.OPTIMAL, solution.message
    assert float(solution.value) == pytest.approx(due, rel=tolerance)
    assert solution.gap <= tolerance * abs(due)


def assert_right_or_stalled(solution, due, tolerance):
    if solution.status not in (fp.Status.STALLED, fp.Status.MAX_STEPS):
        assert_optimal(solution, due, tolerance)


def linear(cost, constant=0.0):
    return fp.LinearFractional(cost, constant, np.zeros(len(cost)), 1.0)


@pytest.mark.parametrize("family", [family.__name__ for theme in THEMES for family in theme.FAMILIES])
def test_a_family_in_any_units_and_from_any_start(family):
    verdicts = {seed: examine(draw(family, seed)) for seed in range(3)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.outcome != "solved"} == {}


@pytest.mark.parametrize("family", IN_FLOAT32)
def test_float32_makes_no_false_claim(family):
    outcomes = [examine(draw(f"{family}_float32", seed)).outcome for seed in range(3)]
    assert "false" not in outcomes and "solved" in outcomes


def production_plan(periods=12):
    """Make and stock in each period. Costs are in thousands and amounts in millions."""
    rng, each = np.random.default_rng(0), sparse.eye_array(periods)
    balance = sparse.hstack([each, sparse.eye_array(periods, k=-1) - each]).tocsr()
    demand = 1e6 * rng.integers(0, 5, periods)
    cost = 1e-3 * np.r_[rng.integers(5, 9, periods), np.ones(periods)]
    return cost, balance, demand, np.r_[np.full(periods, 4e6), np.full(periods - 1, 1e20), 0]


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray], ids=["sparse", "dense"])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_staircase_program(form, start):
    cost, balance, demand, most = production_plan()
    due = optimize.linprog(cost, A_eq=balance, b_eq=demand, bounds=np.c_[0 * most, most]).fun
    problem = fp.Problem(linear(cost), [fp.Polyhedron(form(balance), demand, demand)], fp.Box(0, most))
    solution = fp.solve(problem, np.full(len(cost), start))
    assert_optimal(solution, due)
    np.testing.assert_allclose(balance @ np.asarray(solution.x), demand, rtol=0, atol=1e-7 * demand.max())


@pytest.mark.slow
def test_a_staircase_program_under_jit():
    cost, balance, demand, most = production_plan()
    due = optimize.linprog(cost, A_eq=balance, b_eq=demand, bounds=np.c_[0 * most, most]).fun
    build = lambda cost: fp.Problem(linear(cost), [fp.Polyhedron(balance, demand, demand)], fp.Box(0, most))
    assert_optimal(jax.jit(lambda cost: fp.solve(build(cost), np.zeros(len(cost))))(cost), due)


def test_beales_degenerate_program():
    """The simplex method cycles on it. The optimum is at (1, 0, 1, 0)."""
    rows = fp.Polyhedron([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]], upper=[0, 0, 1])
    solution = fp.solve(fp.Problem(linear([-0.75, 20, -0.5, 6]), [rows], fp.Box(0, INF)), np.zeros(4))
    assert_optimal(solution, -1.25)
    np.testing.assert_allclose(solution.x, [1, 0, 1, 0], atol=1e-5)


def test_the_klee_minty_cube(n=8):
    """Its limits span fourteen powers of ten."""
    powers = np.subtract.outer(np.arange(n), np.arange(n))
    rows = fp.Polyhedron(np.tril(2 * 10.0**powers, -1) + np.eye(n), upper=100.0 ** np.arange(n))
    problem = fp.Problem(linear(10.0 ** np.arange(n)[::-1]), [rows], fp.Box(0, INF), maximize=True)
    assert_optimal(fp.solve(problem, np.ones(n)), 100.0 ** (n - 1))


def test_all_that_presolve_removes_at_once():
    """x0 is fixed, x1 is free and x4 is in no row. Rows are empty, repeated, dependent and single."""
    matrix = [
        [0, 0, 0, 0, 0],
        [1, 1, 1, 0, 0],
        [2, 2, 2, 0, 0],
        [0, 1, 0, -1, 0],
        [1, 2, 1, -1, 0],
        [0, 0, 3, 0, 0],
    ]
    rows = fp.Polyhedron(matrix, [-1, 4, 8, -1, 3, -1e30], [1, 4, 8, -1, 3, 6])
    box = fp.Box([2, -INF, 0, 0, 1], [2, INF, 1e30, 1e30, 7])
    solution = fp.solve(
        fp.Problem(fp.LinearFractional([1, 3, 1, 1, 1], 0, [0, 0, 1, 0, 0], 1), [rows], box), np.zeros(5)
    )
    assert_optimal(solution, 2.0)  # (12 − 3·x2) / (1 + x2), at x2 = 2
    np.testing.assert_allclose(solution.x, [2, 0, 2, 1, 1], atol=1e-5)


def test_a_feasible_quadratic_program_from_zeros():
    """Far from the start, with no interior, a singular Hessian and rows of very different sizes."""
    rng = np.random.default_rng(0)
    plan, factor = 1e4 * rng.integers(0, 3, 14), rng.normal(size=(3, 14))
    matrix = rng.integers(-3, 4, (9, 14)) * 4.0 ** rng.integers(-8, 8, (9, 1))
    matrix[0] = plan == 0  # forces these variables to zero
    cost, x = rng.uniform(1, 2, 14), cp.Variable(14, nonneg=True)
    unit_rows = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    scaled = cp.Minimize(cp.sum_squares(factor @ x) + cost @ x)
    due = 1e4 * convex_optimum(scaled, [unit_rows @ x == unit_rows @ plan / 1e4])
    f = fp.Quasiconvex(lambda x: 1e-4 * jnp.sum((factor @ x) ** 2) + cost @ x)
    assert_optimal(
        fp.solve(fp.Problem(f, [fp.Affine(matrix, matrix @ plan)], fp.Box(0, INF)), np.zeros(14)), due
    )


def test_dependent_equalities_that_disagree():
    rows = fp.Affine([[1, 1, 0], [0, 1, 1], [1, 2, 1]], [1, 1, 2.001])
    assert (
        fp.solve(fp.Problem(linear([1, 1, 1]), [rows], fp.Box(0, 9)), np.ones(3)).status
        == fp.Status.INFEASIBLE
    )


def test_a_conflict_names_its_sets_and_no_other():
    sets = [fp.Ball(0, 100), fp.HalfSpace([-1, -1], -3)]
    solution = fp.solve(fp.Problem(fp.LinearFractional([1, 2], 0, [1, 1], 1), sets, fp.Box(0, 1)), [0.5, 0.5])
    assert solution.status == fp.Status.INFEASIBLE
    assert "HalfSpace" in solution.message and "Box" in solution.message and "Ball" not in solution.message


def test_a_feasible_ray_does_not_hide_a_conflict():
    """With x = y / t, the ray along x1 is a solution at t = 0, though no x is feasible."""
    rows = fp.Polyhedron([[1, 0], [1, 0]], [2, -INF], [INF, 1])
    problem = fp.Problem(fp.LinearFractional([1, 1], 1, [1, 2], 1), [rows], fp.Box(0, INF))
    assert fp.solve(problem, np.ones(2)).status == fp.Status.INFEASIBLE


def test_dea_with_a_free_intercept_in_raw_units():
    """Staff and dollars in; visits and a rating out. The reference is the envelopment form."""
    rng, count = np.random.default_rng(1), 12
    inputs, outputs = rng.uniform(1, 9, (2, count, 2))
    made = np.c_[outputs * [1e4, 0.1], np.zeros((count, 2)), np.ones(count)]
    spent = np.c_[np.zeros((count, 2)), inputs * [30, 1e6], np.zeros(count)]
    sets = [fp.Polyhedron(made - spent, upper=0)], fp.Box([0, 0, 0, 0, -INF], INF)
    for unit in range(count):
        mix, shrunk = cp.Variable(count, nonneg=True), cp.Variable()
        peers = [mix @ inputs <= shrunk * inputs[unit], mix @ outputs >= outputs[unit], cp.sum(mix) == 1]
        score = fp.LinearFractional(made[unit], 0, spent[unit], 0)
        solution = fp.solve(fp.Problem(score, *sets, maximize=True), np.r_[np.ones(4), 0])
        assert_optimal(solution, convex_optimum(cp.Minimize(shrunk), peers))
        weights = np.asarray(solution.x)
        assert (made @ weights / (spent @ weights)).max() <= 1 + 1e-6


RETURNS = np.random.default_rng(0).normal(0.005, 0.04, (60, 6))
EQUAL = np.full(6, 1 / 6)


def sharpe_beyond(benchmark, returns=RETURNS):
    active = lambda w: returns @ (w - benchmark)
    return fp.Ratio(lambda w: active(w).mean(), lambda w: active(w).std())


def best_neutral_sharpe():
    spreads = RETURNS[:, 1:] - RETURNS[:, :1]  # they span the portfolios whose weights sum to zero
    return np.sqrt(spreads.mean(0) @ np.linalg.solve(np.cov(spreads.T, ddof=0), spreads.mean(0)))


@pytest.mark.parametrize("start", [EQUAL, np.eye(6)[0], np.zeros(6)], ids=["benchmark", "vertex", "zeros"])
def test_an_information_ratio_leaves_its_benchmark(start):
    solution = fp.solve(fp.Problem(sharpe_beyond(EQUAL), domain=fp.Simplex(1), maximize=True), start)
    assert_optimal(solution, best_neutral_sharpe())
    assert np.abs(solution.x - EQUAL).max() > 0.01


@pytest.mark.parametrize("domain", [fp.Box(-1, 1), None], ids=["box", "free"])
@pytest.mark.parametrize("start", [EQUAL, np.zeros(6)], ids=["equal", "zeros"])
def test_market_neutral_weights_have_an_ordinary_size(domain, start):
    solution = fp.solve(fp.Problem(sharpe_beyond(0), [fp.Affine(np.ones((1, 6)), [0])], domain, True), start)
    assert_optimal(solution, best_neutral_sharpe())
    assert 0.01 < np.abs(solution.x).max() < 1e3


def test_a_ratio_that_is_0_over_0_along_a_plane_says_so():
    """Three assets are copies of the others, so holding one against its copy has no return and no risk."""
    returns = np.tile(RETURNS[:, :3], 2)
    due = np.sqrt(returns.mean(0) @ np.linalg.pinv(np.cov(returns.T, ddof=0)) @ returns.mean(0))
    solution = fp.solve(fp.Problem(sharpe_beyond(0, returns), domain=fp.Box(-1, 1), maximize=True), EQUAL)
    if solution.status == fp.Status.OPTIMAL:
        assert_optimal(solution, due)
    else:
        assert "0/0" in solution.message


def test_terms_that_cancel_do_not_pass_for_an_optimum():
    """In float32 the numerator is rounded to multiples of 8, and its least value is 1."""
    ratio = fp.Ratio(lambda x: (x[0] ** 2 - 2e4 * x[0] + 1e8) + 1, lambda x: 1 + 0 * x[0])
    with jax.enable_x64(False):
        assert_right_or_stalled(fp.solve(fp.Problem(ratio, domain=fp.Box(0, 2e4)), np.ones(1)), 1.0, 1e-3)


def test_a_long_sum_keeps_its_digits_in_float32():
    sizes = np.tile(np.float32([1, 1.25, 1.5, 1.25]), 250_000)
    ratio = fp.Ratio(lambda x: jnp.mean((x[0] - sizes) ** 2 + 1.1), lambda x: x[0])
    due = 2 * np.sqrt(1.59375 + 1.1) - 2 * 1.25  # 2·√(mean square + 1.1) − 2·mean
    with jax.enable_x64(False):
        solution = fp.solve(fp.Problem(ratio, domain=fp.Box(0.1, 10)), np.ones(1), max_steps=40)
        assert_right_or_stalled(solution, due, 2e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_a_homography_in_pixels(x64):
    """Each point is matched twice, 0.75 pixels to either side of its image, so that is the least error."""
    rng = np.random.default_rng(0)
    points = np.tile(np.c_[rng.uniform(0, 1500, (8, 2)), np.ones(8)], (2, 1))
    seen = points @ np.array([[0.9, -0.2, 40], [0.15, 1.05, -25], [1e-4, 3e-4, 1]]).T
    shift = 0.75 * np.exp(2j * np.pi * rng.random(8)).view(float).reshape(8, 2)
    pixels = seen[:, :2] / seen[:, 2:] + np.r_[shift, -shift]
    image = lambda h: points @ jnp.append(h, 1).reshape(3, 3).T
    depth = lambda h: image(h)[:, 2]
    error = fp.WorstRatio(
        lambda h: jnp.linalg.norm(image(h)[:, :2] - depth(h)[:, None] * pixels, axis=1), depth
    )
    with jax.enable_x64(x64):
        solution = fp.solve(
            fp.Problem(error, [fp.Sublevel(lambda h: -depth(h), -0.1)]), np.eye(3).ravel()[:8]
        )
        assert_optimal(solution, 0.75) if x64 else assert_right_or_stalled(solution, 0.75, 1e-3)


def test_the_multipliers_of_a_worst_ratio_keep_up_with_its_value():
    """With only the tangent of γ·bᵢ, these take over 10 steps on average."""
    data = sinr.networks(10)
    problems = [sinr.power_control(sinr.Networks(*network)) for network in zip(*data)]
    solutions = [fp.solve(problem, np.ones(sinr.LINKS), tol=1e-6) for problem in problems]
    assert data.error(np.array([solution.x for solution in solutions])) < 1e-6
    assert np.mean([solution.steps for solution in solutions]) < 9


@pytest.mark.parametrize("compiled", [None, True])
@pytest.mark.parametrize(
    "top", [lambda x: x + 1, lambda x: x**2 + 1, lambda x: 1 - 2 * jnp.sqrt(x) + x], ids=["x", "x²", "√x"]
)
def test_a_worst_ratio_whose_other_variables_are_free(top, compiled):
    """Each ratio falls with its own variable, so the lowest cap decides and the rest can be anywhere."""
    caps = np.array([0.5, 0.9, 0.7])
    problem = fp.Problem(fp.WorstRatio(top, lambda x: x), domain=fp.Box(0, caps))
    assert_optimal(fp.solve(problem, np.ones(3), compiled=compiled), float(top(0.5) / 0.5))
