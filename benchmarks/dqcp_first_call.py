"""Five DQCP models: the first call of `solve_cvxpy` beside that of `problem.solve(qcp=True)`.

Each call has a fresh process. Imports and the making of the model are not timed.

python -m benchmarks.dqcp_first_call [--quick]
"""

import argparse
import math
import time
import warnings

import cvxpy as cp
import numpy as np

import fpqsm_jax as fp
from benchmarks.isolation import isolated
from benchmarks.timing import duration, markdown_table

TOL = 1e-6
PATIENCE = 600  # seconds for one call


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


def first_call(name: str, size: int, ours: bool) -> tuple[float, str, float, float]:
    """Seconds and status; then the objective and the largest violation, as CVXPY evaluates them."""
    warnings.simplefilter("ignore")
    problem = MODELS[name][0](np.random.default_rng(0), size)
    started = time.perf_counter()
    if ours:
        fp.solve_cvxpy(problem, tol=TOL)
    else:
        problem.solve(qcp=True, solver=cp.CLARABEL)  # whose bisection stops at 1e-6
    seconds = time.perf_counter() - started
    violation = max(np.max(constraint.violation()) for constraint in problem.constraints)
    return seconds, problem.status, float(problem.objective.value), float(violation)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes")
    quick, rows = parser.parse_args().quick, []
    for name, (_, size) in MODELS.items():
        size = size // 10 if quick else size
        runs = [isolated(first_call, name, size, ours, seconds=PATIENCE) for ours in (True, False)]
        mine, peer = (run.result or (math.nan, run.failure, math.nan, math.nan) for run in runs)
        times = [duration(run[0]) + ("" if run[1] == cp.OPTIMAL else f" ({run[1]})") for run in (mine, peer)]
        figures = f"{peer[0] / mine[0]:.3g}×", f"{abs(mine[2] - peer[2]):.0e}", f"{mine[3]:.0e}"
        rows.append([name.format(size), *times, *figures])
    header = ["Model", "`solve_cvxpy`", "`qcp=True`, Clarabel", "Speed-up", "Values differ by", "Violation"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
