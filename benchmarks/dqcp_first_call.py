"""Five DQCP models: the first call of `solve_cvxpy` beside that of `problem.solve(qcp=True)`.

Each call has a fresh process. Imports and the making of the model are not timed. The peer's time is that
of the fastest of CVXPY's bundled solvers that reaches the optimum.

python -m benchmarks.dqcp_first_call [--quick]
"""

import argparse
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import fpqsm_jax as fp
from benchmarks.isolation import isolated
from benchmarks.timing import duration, markdown_table

TOL = 1e-6
AGREE = 10 * TOL  # bisection stops at an absolute 1e-6, and the values here are near 1 or below
PATIENCE = 300  # seconds for one call
PEERS = cp.HIGHS, cp.CLARABEL, cp.SCS


def rational_fit(rng: np.random.Generator, points: int) -> cp.Problem:
    """A minimax fit of a quadratic over a quadratic."""
    t = np.linspace(0, 1, points)
    powers, target = np.vander(t, 3, increasing=True), np.abs(t - 0.3) ** 1.5 + 0.01 * rng.random(points)
    a, b = cp.Variable(3), cp.Variable(3)
    bottom = cp.atoms.affine.wraps.nonneg_wrap(powers @ b)
    error = cp.abs(powers @ a - cp.multiply(target, bottom)) / bottom
    return cp.Problem(cp.Minimize(cp.max(error)), [b[0] == 1, powers @ b >= 0.1])


def sinr(rng: np.random.Generator, links: int) -> cp.Problem:
    direct, cross = rng.uniform(1, 2, links), rng.uniform(0, 1 / links, (links, links)) * (1 - np.eye(links))
    power = cp.Variable(links, nonneg=True)
    worst = cp.min(cp.multiply(direct, power) / (cross @ power + 0.1))
    return cp.Problem(cp.Maximize(worst), [power <= 1, cp.sum(power) <= links / 2])


def cobb_douglas(rng: np.random.Generator, n: int) -> cp.Problem:
    x, rows = cp.Variable(n, nonneg=True), rng.random((n, n))
    efficiency = cp.geo_mean(x) / (rng.uniform(1, 3, n) / n @ x + 1)
    return cp.Problem(cp.Maximize(efficiency), [rows @ x <= rng.uniform(0.5, 1, n) * n])


def linear_ratio(rng: np.random.Generator, n: int) -> cp.Problem:
    x, rows = cp.Variable(n, nonneg=True), rng.random((n, n))
    ratio = (rng.random(n) @ x + 1) / (rng.uniform(0.5, 1, n) @ x + 10)
    return cp.Problem(cp.Maximize(ratio), [rows @ x <= rng.uniform(0.5, 1, n) * n / 10, x <= 1])


def omega(rng: np.random.Generator, assets: int) -> cp.Problem:
    """Omega less one, over 1,260 days. CVXPY must be told the numerator's sign."""
    factors = 0.01 * rng.standard_t(5, (1260, 3)) @ rng.uniform(0, 0.8, (3, assets))
    returns = factors - factors.mean(0) + 0.012 * rng.standard_t(5, (1260, assets)) + 4e-4
    w = cp.Variable(assets, nonneg=True)
    reward = cp.atoms.affine.wraps.nonneg_wrap(100 * returns.mean(0) @ w)
    return cp.Problem(cp.Maximize(reward / cp.mean(cp.neg(100 * returns @ w))), [cp.sum(w) == 1, w <= 0.2])


MODELS = {
    "Minimax rational fit, {} points": (rational_fit, 200),
    "Worst SINR, {} links": (sinr, 100),
    "Cobb-Douglas, n = m = {}": (cobb_douglas, 100),
    "Linear ratio, n = m = {}": (linear_ratio, 300),
    "Omega ratio, {} assets × 1,260 days": (omega, 200),
}


class Run(NamedTuple):
    seconds: float
    solver: str | None
    value: float  # of the objective at the point returned, as CVXPY evaluates it
    violation: float


def first_call(name: str, size: int, solver: str | None) -> Run:
    warnings.simplefilter("ignore")
    problem = MODELS[name][0](np.random.default_rng(0), size)
    started = time.perf_counter()
    if solver is None:
        fp.solve_cvxpy(problem, tol=TOL)
    else:
        problem.solve(qcp=True, solver=solver)
    seconds = time.perf_counter() - started
    if problem.status not in (cp.OPTIMAL, solver and cp.OPTIMAL_INACCURATE):
        raise cp.SolverError(problem.status)
    violation = max(np.max(constraint.violation()) for constraint in problem.constraints)
    return Run(seconds, solver, float(problem.objective.value), float(violation))


def row(name: str, size: int) -> list[str]:
    mine = isolated(first_call, name, size, None, seconds=PATIENCE)
    if mine.failure:
        return [mine.failure, "-", "-", "-"]
    ours, peer = mine.result, None
    error = lambda run: max(abs(run.value - ours.value) / max(abs(ours.value), 1), run.violation)
    for solver in PEERS:
        run = isolated(first_call, name, size, solver, seconds=peer.seconds + 1 if peer else PATIENCE).result
        if run and error(run) <= AGREE and (peer is None or run.seconds < peer.seconds):
            peer = run
    if peer is None:
        return [duration(ours.seconds), "no solver agrees", "-", "-"]
    speed, differ = f"{peer.seconds / ours.seconds:.3g}×", f"{max(error(peer), ours.violation):.0e}"
    return [duration(ours.seconds), f"{duration(peer.seconds)} ({peer.solver})", speed, differ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes")
    shrink = 10 if parser.parse_args().quick else 1
    rows = [[name.format(size // shrink), *row(name, size // shrink)] for name, (_, size) in MODELS.items()]
    print(markdown_table(["Model", "`solve_cvxpy`", "`qcp=True`", "Speed-up", "Agree to"], rows))


if __name__ == "__main__":
    main()
