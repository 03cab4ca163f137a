"""First calls on sparse linear ratios, beside CVXPY with Clarabel on the Charnes-Cooper form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from benchmarks.peers.first_call import cold_solve, first_call
from benchmarks.peers.report import TOL, Effort, Row
from benchmarks.timing import timed

PER_ROW, CAP = 5, 10.0
STAGE = 40  # a staircase's rows reach this many neighbouring columns, as in a plan over many periods


@dataclass(frozen=True)
class Program:
    """Minimise (p·x + 1)/(q·x + 1) with balances·x = rhs, limits·x ≤ upper and 0 ≤ x ≤ CAP."""

    p: np.ndarray
    q: np.ndarray
    balances: sparse.csr_array
    rhs: np.ndarray
    limits: sparse.csr_array
    upper: np.ndarray

    def problem(self) -> Any:
        import fpqsm_jax as fp

        rows = [
            fp.Polyhedron(self.balances, self.rhs, self.rhs),
            fp.Polyhedron(self.limits, upper=self.upper),
        ]
        return fp.Problem(fp.LinearFractional(self.p, 1.0, self.q, 1.0), rows, fp.Box(0.0, CAP))

    def value(self, x: np.ndarray) -> float:
        return (self.p @ x + 1) / (self.q @ x + 1)

    def error(self, x: np.ndarray, optimum: float) -> float:
        excess = np.r_[np.abs(self.balances @ x - self.rhs), self.limits @ x - self.upper, -x, x - CAP]
        return float(np.max([abs(self.value(x) / optimum - 1), excess.max() / CAP]))


def draw(m: int, staircase: bool) -> Program:
    """m rows, a third of them balances, around a plan that leaves half of its 1.5m variables at 0."""
    rng, n = np.random.default_rng([m, staircase]), 3 * m // 2
    reach = STAGE if staircase else n
    offsets = np.sort(rng.integers(0, reach - PER_ROW + 1, (m, PER_ROW))) + np.arange(PER_ROW)  # distinct
    columns = offsets + np.linspace(0, n - reach, m).astype(int)[:, None]
    entries = rng.choice([-1, 1], m * PER_ROW) * rng.uniform(0.2, 2, m * PER_ROW)
    matrix = sparse.csr_array((entries, columns.ravel(), PER_ROW * np.arange(m + 1)), shape=(m, n))
    used, equal = matrix @ (rng.uniform(1, 5, n) * (rng.random(n) < 0.5)), np.arange(m) % 3 == 0
    p, q = rng.uniform(0.1, 1, (2, n))
    return Program(p, q, matrix[equal], used[equal], matrix[~equal], (used + rng.random(m))[~equal])


def reference(data: Program) -> float:
    """Dinkelbach's iteration, which on a polytope ends at the best vertex. HiGHS solves each step."""
    level = np.inf
    while True:
        cost = data.p - level * data.q if np.isfinite(level) else data.p
        step = optimize.linprog(cost, data.limits, data.upper, data.balances, data.rhs, (0, CAP))
        if data.value(step.x) >= level * (1 - 1e-12):
            return level
        level = data.value(step.x)


def by_cvxpy(data: Program, tolerance: float) -> tuple[np.ndarray, float]:
    def solve() -> np.ndarray:
        y, t = cp.Variable(len(data.p), nonneg=True), cp.Variable(nonneg=True)
        rows = [data.balances @ y == data.rhs * t, data.limits @ y <= data.upper * t, y <= CAP * t]
        # Fixing the denominator at its typical size keeps t near 1.
        program = cp.Problem(cp.Minimize(data.p @ y + t), [*rows, data.q @ y + t == len(data.q)])
        program.solve(
            solver="CLARABEL", **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        )
        return y.value / t.value

    return timed(solve)


def comparison(m: int, staircase: bool, limit: float) -> Row:
    data = draw(m, staircase)
    optimum = reference(data)
    error = lambda x: data.error(x, optimum)
    mine = first_call(cold_solve, Program.problem, data, np.ones(len(data.p)), {}, error=error, limit=limit)
    tolerance = next((t for t in (TOL, 1e-7, 1e-8) if error(by_cvxpy(data, t)[0]) <= TOL), 1e-9)
    peer = first_call(by_cvxpy, data, tolerance, error=error, limit=limit)
    work = f"Linear ratio, {m:,} {'staircase' if staircase else 'scattered'} rows, first call"
    return Row(work, mine, f"CVXPY + Clarabel (tolerance {tolerance:.0e})", peer, speedup=1 / 3)


def sparse_ratios(effort: Effort) -> Iterator[Row]:
    for m in (60,) if effort.quick else (1000, 2000, 3000):
        for staircase in True, False:
            yield comparison(m, staircase, effort.peer_seconds)
