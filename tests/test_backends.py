import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import SMALL, STARTS, X0, algorithm_1, best_efficiency, close, with_costs
from jax.experimental import sparse
from test_sets import SETS

import fpqsm_jax as fp

EXPECTED = algorithm_1(SMALL, X0, lambda k: 2 / k, 30)[-1]
METHOD = fp.FPQSM(fp.diminishing(2))


@pytest.fixture(params=["numpy", "torch", "array_api_strict"])
def xp(request):
    return pytest.importorskip(request.param)


@pytest.mark.parametrize("name", [name for name in SETS if name not in ("sublevel", "fixed_points")])
def test_sets_run_natively(xp, name):
    x = np.array([2.0, -1.5, 0.3, 1.0]).reshape((2, 2) if name == "semidefinite" else 4)
    image = SETS[name][0](xp.asarray(x))
    assert type(image) is type(xp.asarray(x))
    close(np.from_dlpack(image), jax.jit(SETS[name][0].__call__)(x), 1e-12)


@pytest.mark.parametrize("objective", [fp.CappedNorm(1), fp.LinearFractional([1, -1], 1, [1, 2], 3)])
def test_objectives_run_natively(xp, objective):
    problem, x = fp.Problem(objective), np.array([2.0, 1.0])
    close(np.from_dlpack(problem.subgradient(xp.asarray(x))), jax.jit(problem.subgradient)(x), 1e-14)
    close(float(problem.value(xp.asarray(x))), jax.jit(problem.value)(x), 1e-14)


def test_iterates_agree(xp):
    start = xp.asarray(X0)
    state = METHOD.init(SMALL, start)
    for _ in range(30):
        state = METHOD.step(SMALL, state)
    looped = fp.solve(SMALL, start, method=METHOD, max_steps=30, compiled=False, history=10)
    for x in (state.x, looped.x, looped.history.x[-1, :]):
        assert type(x) is type(start)
        close(np.from_dlpack(x), EXPECTED, 1e-9)
    costs = xp.asarray(SMALL.objective.unit_costs)
    close(fp.solve(with_costs(costs), start, method=METHOD, max_steps=30).x, EXPECTED, 1e-9)


@pytest.mark.parametrize(
    ("method", "steps", "tolerance"), [(fp.FPQSM(fp.diminishing(1)), 2000, 1e-2), (None, None, 1e-7)]
)
def test_a_black_box_in_numpy(method, steps, tolerance):
    distance = fp.Quasiconvex(lambda x: float(np.hypot(*(x - [3, 4]))), lambda x: np.asarray(x) - [3, 4])
    disc = fp.FixedPoints(lambda x: x / max(1.0, float(np.linalg.norm(x))))
    solution = fp.solve(
        fp.Problem(distance, [disc]), np.zeros(2), method=method, max_steps=steps, compiled=False
    )
    assert isinstance(solution.x, np.ndarray)
    close(solution.value, 4, tolerance)


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, sparse.BCOO.fromdense, sparse.BCSR.fromdense])
def test_sparse_matches_dense(convert):
    rows = SMALL.constraints[0]
    matrix = rows.matrix * (rows.matrix > 0.3)
    build = lambda matrix: fp.Problem(
        SMALL.objective, [fp.Polyhedron(matrix, rows.lower, rows.upper)], SMALL.domain, True
    )
    run = fp.solve(build(convert(matrix)), X0, method=METHOD, max_steps=30)
    close(run.x, algorithm_1(build(matrix), X0, lambda k: 2 / k, 30)[-1], 1e-9)


@pytest.mark.slow
def test_a_large_sparse_problem_goes_matrix_free():
    from benchmarks.sparse import instance

    data = instance(2500)
    solution = fp.solve(data.problem(), data.start, tol=1e-6)
    x = np.asarray(solution.x)
    assert solution.status == fp.Status.OPTIMAL
    assert data.error(x, data.upper_bound(x, np.asarray(solution.multipliers.constraints[0]))) < 1e-5


def test_float32_stays_float32_beside_x64():
    solution = fp.solve(SMALL, X0.astype(np.float32))
    floats = {leaf.dtype for leaf in jax.tree.leaves(solution) if jnp.issubdtype(leaf.dtype, jnp.floating)}
    assert floats == {np.dtype("float32")} and solution.status == fp.Status.OPTIMAL
    close(solution.value, best_efficiency(SMALL), 1e-4)


def test_x64_off():
    with jax.enable_x64(False):
        grid = fp.sweep(SMALL, STARTS, [fp.diminishing(2)], max_steps=30)
    assert grid.x.dtype == np.float32
    close(grid.x[0, 0], EXPECTED, 1e-5)
