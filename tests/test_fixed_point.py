"""The default on sets that are known only as mappings, against solvers that see the sets."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SMALL, X0, best_efficiency, close, convex_optimum

import fpqsm_jax as fp
from benchmarks import mappings
from fpqsm_jax.methods.fixed_point import linear, path, smoothing

Status, METHOD, N = fp.Status, fp.FixedPointNewton(), 8
RNG = np.random.default_rng(0)
A, B, TARGET = RNG.normal(size=(2 * N, N)), RNG.uniform(0.5, 1.5, 2 * N), 2 * RNG.normal(size=N)
ROWS, X = fp.Polyhedron(A, upper=B), cp.Variable(N)
HIDDEN = mappings.averaged(ROWS)
convex = lambda function: fp.Ratio(function, lambda x: 1.0)
DISTANCE = convex(lambda x: jnp.sum((x - TARGET) ** 2))
NEAREST = cp.Minimize(cp.sum_squares(X - TARGET))


def check(problem, objective, constraints, tol=1e-8):
    solution, due = (
        fp.solve(problem, np.ones(N), method=METHOD, tol=tol),
        convex_optimum(objective, constraints),
    )
    assert solution.status == Status.OPTIMAL
    close(solution.value, due, 2 * tol)
    assert solution.value - due <= solution.gap + 1e-9 * abs(due)
    X.value = np.asarray(solution.x)
    assert max(np.max(constraint.violation()) for constraint in constraints) <= 10 * tol


@pytest.mark.parametrize("how", mappings.HIDINGS)
def test_the_default_solves_the_bounded_case_behind_a_mapping(how):
    for seed in range(3):
        problem, starts = fp.paper.bounded(seed, 30, 30)
        solution = fp.solve(mappings.hidden(problem, how), starts[0])
        assert solution.status == Status.OPTIMAL
        assert isinstance(solution.state.inner, METHOD.inner) and solution.steps < 80
        assert max(mappings.errors(problem, solution.x, best_efficiency(problem))) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("how", mappings.HIDINGS)
def test_three_hundred_variables(how):
    problem, starts = fp.paper.bounded(1, 300, 300)
    solution = fp.solve(mappings.hidden(problem, how), starts[0], tol=1e-6)
    assert solution.status == Status.OPTIMAL
    assert max(mappings.errors(problem, solution.x, float(fp.solve(problem, starts[0]).value))) < 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("how", mappings.HIDINGS)
def test_the_bounded_case_under_vmap(how):
    drawn = [fp.paper.bounded(seed) for seed in range(3)]
    problems, starts = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    batch = jax.vmap(lambda p, x0: fp.solve(mappings.hidden(p, how), x0, tol=1e-6))(problems, starts[:, 0])
    assert np.all(batch.status == Status.OPTIMAL)
    for (problem, _), x in zip(drawn, batch.x):
        assert max(mappings.errors(problem, x, best_efficiency(problem))) < 2e-6


@pytest.mark.slow
def test_products_replace_the_jacobian_in_a_large_problem():
    problem, start = mappings.sparse_bounded(0, linear.DENSE_UP_TO + 1)
    solution = fp.solve(mappings.hidden(problem), start, tol=1e-4)
    assert solution.status == Status.OPTIMAL
    assert max(mappings.errors(problem, solution.x, float(fp.solve(problem, start, tol=1e-6).value))) < 1e-4


def test_lanes_end_apart():
    def nearest(low):
        floor = fp.FixedPoints(lambda x: jnp.maximum(x, low))
        return fp.solve(fp.Problem(DISTANCE, [floor], fp.Box(-9, 9)), np.zeros(N), method=METHOD)

    batch = jax.vmap(nearest)(np.array([0.5, 10.0, np.nan, -1.0]))
    assert batch.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INVALID_INPUT, Status.OPTIMAL]
    close(batch.x[::3], np.maximum(TARGET, [[0.5], [-1.0]]), 1e-6)
    assert "no fixed point" in batch.message[1]


def test_the_solutions_of_another_problem():
    matrix, rhs = A[:3], A[:3] @ B[:N]
    descend = fp.FixedPoints(lambda x: jnp.maximum(x - (matrix @ x - rhs) @ matrix / np.sum(matrix**2), 0))
    check(fp.Problem(DISTANCE, [descend]), NEAREST, [matrix @ X == rhs, X >= 0])


@pytest.mark.slow
def test_with_ordinary_sets():
    sets = [
        fp.firm_up(HIDDEN, 0.1),
        fp.Ball(0, 0.7),
        fp.Affine(A[:1], [0.1]),
        fp.Sublevel(lambda x: jnp.sum(jnp.abs(x)), 1.2),
    ]
    limits = [A @ X <= B, cp.norm(X) <= 0.7, A[0] @ X == 0.1, cp.norm1(X) <= 1.2, X <= 0.2]
    check(fp.Problem(DISTANCE, sets, fp.Box(upper=0.2)), NEAREST, limits)


KINKS = {
    "abs": (convex(lambda x: jnp.sum(jnp.abs(x - TARGET / 3))), cp.norm1(X - TARGET / 3)),
    "max": (convex(lambda x: jnp.max(jnp.abs(x - TARGET))), cp.norm_inf(X - TARGET)),
    "relu": (convex(lambda x: jnp.sum(jax.nn.relu(2 - A @ x))), cp.sum(cp.pos(2 - A @ X))),
    "norm": (convex(lambda x: 9 * jnp.linalg.norm(x) + TARGET @ x + 1), 9 * cp.norm(X) + TARGET @ X + 1),
    "worst": (fp.WorstRatio(lambda x: A @ (TARGET - x), lambda x: jnp.ones(1)), cp.max(A @ (TARGET - X))),
}


@pytest.mark.parametrize("name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "abs")) for k in KINKS])
def test_kinked_objectives(name):
    objective, expression = KINKS[name]
    check(fp.Problem(objective, [HIDDEN]), cp.Minimize(expression), [A @ X <= B])


def test_a_soft_maximum_has_tangents_below_the_maximum():
    values, others = RNG.normal(size=(2, 50, 6))
    soft = lambda v, width: smoothing.soft_maximum(v, width, (1,))
    value, change = jax.jvp(soft, (values, 0.1), (others - values, -0.1))
    assert np.all(value + change <= others.max(axis=1) + 1e-12)
    close(soft(values, 1e-12), values.max(axis=1), 1e-11)


def test_a_small_move_is_not_taken_for_a_small_distance():
    """One limit pulls ten million times more weakly than the rest, so points far outside it hardly move."""

    def uneven(weight):
        return fp.FixedPoints(lambda x: x + (ROWS(x) - x) / 2 + weight * (jnp.minimum(x, 0.05) - x))

    check(fp.Problem(DISTANCE, [uneven(1e-7)]), NEAREST, [A @ X <= B, X <= 0.05], 1e-6)
    beyond_rounding = fp.solve(fp.Problem(DISTANCE, [uneven(1e-12)]), np.ones(N), method=METHOD)
    assert beyond_rounding.status == Status.STALLED


def test_mappings_that_break_the_promise_are_named():
    def ending(slope, shift, reach):
        mapping = fp.FixedPoints(lambda x: slope * x + shift + reach * (jnp.clip(x, -1, 1) - x))
        solution = fp.solve(fp.Problem(DISTANCE, [mapping]), np.zeros(N))
        return solution.status, solution.message

    for expansive in (ending(2.0, 1.0, 0.0), ending(1.0, 0.0, 3.0)):
        assert expansive[0] == Status.INVALID_INPUT and "expand" in expansive[1]
    status, message = ending(1.0, 1.0, 0.0)
    assert status == Status.INFEASIBLE and "no fixed point" in message
    assert ending(1.0, 0.0, 2.0)[0] == Status.OPTIMAL  # a reflection is just nonexpansive


@pytest.mark.slow
def test_a_plateau_is_not_an_optimum():
    well = fp.Quasiconvex(lambda x: 2 - jnp.exp(-jnp.sum((x - 3) ** 2)))
    problem = fp.Problem(well, [fp.FixedPoints(lambda x: jnp.clip(x, -9, 9))])
    for start in (0.0, -9.0):
        solution = fp.solve(problem, np.full(N, start), method=METHOD)
        assert solution.status != Status.OPTIMAL or abs(solution.value - 1) < 1e-7


def test_a_failed_step_is_replaced_by_one_of_algorithm_1():
    problem = mappings.hidden(SMALL)
    state = METHOD.init(problem, X0)

    @jax.jit
    def after_failure(problem, now):
        equation = METHOD._prepare(problem._bind(state.layout, now.x), now.x)
        move = path.newton_move(equation, now)._replace(length=jnp.zeros(()), centred=jnp.asarray(False))
        return path.moved_on(equation, now, move, jnp.zeros(2, bool), jnp.int32(1000)).x

    now = state.inner
    size = now.stage.give * np.linalg.norm(now.sizes(now.x)) / 1000
    expected = fp.solve(problem, now.x, method=fp.FPQSM(size), max_steps=1).x
    traced = fp.functions.trace_functions(problem, state.layout, now.x.dtype)
    close(after_failure(traced, now) - now.x, expected - now.x, 1e-9)


def test_a_black_box_needs_few_calls():
    rows, calls = SMALL.constraints[0], []
    black_box = fp.FixedPoints(lambda x: calls.append(1) or rows(np.asarray(x)))
    problem = fp.Problem(SMALL.objective, [black_box], SMALL.domain, maximize=True)
    solution = fp.solve(problem, X0, compiled=False)
    assert solution.status == Status.OPTIMAL and len(calls) < 800
    close(solution.value, best_efficiency(SMALL), 1e-8)


@pytest.mark.slow
def test_a_saved_run_goes_on_as_if_unbroken(tmp_path):
    problem = mappings.hidden(SMALL)
    fp.save_state(tmp_path / "run", fp.solve(problem, X0, max_steps=5))
    resumed, whole = fp.solve(problem, fp.load_state(tmp_path / "run", problem, X0)), fp.solve(problem, X0)
    assert resumed.status == Status.OPTIMAL and resumed.steps == whole.steps
    close(resumed.x, whole.x, 1e-9)


def test_the_method_names_what_it_lacks():
    with pytest.raises(ValueError, match="known by its mapping"):
        fp.solve(SMALL, X0, method=METHOD)
    oracle = fp.Quasiconvex(jnp.sum, jnp.ones_like)
    with pytest.raises(ValueError, match="subgradient oracle"):
        fp.solve(fp.Problem(oracle, [HIDDEN]), np.ones(N), method=METHOD)
