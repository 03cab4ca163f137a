"""Large sparse Cobb-Douglas problems, solved to 1e-4 beside Clarabel and SCS.

    python -m benchmarks.sparse [--sizes 10000 100000] [--seconds 300] [--gigabytes 8]

Every solve has a process to itself. No solver is trusted for the optimum: the error is the distance
to the best dual bound that any run's multipliers prove, or the violation if that is larger.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from scipy.sparse import csr_array

from benchmarks.isolation import TIME_LIMIT, Isolated, isolated, megabytes, peak_memory
from benchmarks.peers.conic import Answer, by_clarabel, by_scs
from benchmarks.peers.instance import Instance
from benchmarks.peers.report import Measured, Row, table
from benchmarks.timing import best_time, duration, markdown_table, timed

TOL, PER_ROW, MEMORY_TARGET, GROWTH_TARGET = 1e-4, 10, 2e9, 15
PEERS = {"Clarabel": by_clarabel, "SCS": by_scs}


@dataclass(frozen=True)
class OurAnswer(Answer):
    warm_seconds: float
    steps: int
    idle_bytes: int  # held by the interpreter and its imports before the problem is built


def instance(n: int) -> Instance:
    """Limits lie close around a random plan, which makes it feasible and many rows active."""
    rng = np.random.default_rng(n)
    columns = np.sort(rng.integers(0, n - PER_ROW + 1, (n, PER_ROW))) + np.arange(PER_ROW)  # distinct
    entries = rng.uniform(0.1, 1, n * PER_ROW)
    matrix = csr_array((entries, columns.ravel(), PER_ROW * np.arange(n + 1)), shape=(n, n))
    used, exponents = matrix @ rng.uniform(20, 60, n), rng.uniform(0.2, 1, n)
    lower, upper = used * rng.uniform(0.7, 0.98, n), used * rng.uniform(1.02, 1.3, n)
    costs = rng.uniform(1, 10, n)
    return Instance(
        float(n), exponents / exponents.sum(), costs, float(n), matrix, lower, upper, np.full(n, 50.0)
    )


def by_default_method(data: Instance) -> OurAnswer:
    import fpqsm_jax as fp

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    idle = peak_memory()
    problem, building = timed(data.problem)
    solution, first = timed(lambda: fp.solve(problem, data.start, tol=TOL, compiled=True))
    x, multipliers = np.array(solution.x), np.array(solution.multipliers.constraints[0])
    status, steps = fp.Status(int(solution.status)).name, int(solution.steps)
    del solution  # or the second solve's memory would come on top of it
    warm = best_time(lambda: fp.solve(problem, data.start, tol=TOL, compiled=True), 3)
    return OurAnswer(x, multipliers, building + first, status, warm, steps, idle)


def bound(data: Instance, run: Isolated) -> float:
    return math.inf if run.failure else data.upper_bound(run.result.x, run.result.multipliers)


def run_peer(
    solver: Callable[[Instance, float], Answer], data: Instance, known: float, seconds: float, memory: int
) -> Isolated:
    """The run at the loosest tolerance that is accurate enough, or the first to hit a limit."""
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        run = isolated(solver, data, tolerance, seconds=seconds, memory=memory)
        if run.failure or data.error(run.result.x, min(known, bound(data, run))) <= TOL:
            break
    return run


def measured(data: Instance, run: Isolated, optimum: float, limit: float) -> Measured:
    if run.failure:
        cut_off = run.failure == TIME_LIMIT
        return Measured(limit if cut_off else math.nan, cut_off=cut_off, note=run.failure)
    answer = run.result
    compilation = answer.seconds - answer.warm_seconds if isinstance(answer, OurAnswer) else math.nan
    note = f"{answer.status}, {megabytes(run.peak_bytes)}"
    return Measured(answer.seconds, data.error(answer.x, optimum), max(compilation, 0.0), note=note)


def active_share(data: Instance, x: np.ndarray) -> float:
    y = data.matrix @ x
    return float(np.mean(np.minimum(y - data.lower, data.upper - y) <= 10 * TOL * y))


def scaling(runs: dict[int, Isolated], shares: dict[int, float]) -> str:
    per_step = {n: run.result.warm_seconds / max(run.result.steps, 1) for n, run in runs.items()}
    added = {n: max(run.peak_bytes - run.result.idle_bytes, 1) for n, run in runs.items()}
    header = ["n = m", "Active rows", "Warm solve", "Steps", "Time per step", "Peak memory", "Beyond imports"]
    rows = [
        [
            f"{n:,}",
            f"{shares[n]:.0%}",
            duration(run.result.warm_seconds),
            run.result.steps,
            duration(per_step[n]),
            megabytes(run.peak_bytes),
            megabytes(added[n]),
        ]
        for n, run in runs.items()
    ]
    small, large = min(runs), max(runs)
    peak = runs[large].peak_bytes
    checks = [(f"Peak memory at n = {large:,}", megabytes(peak), "< 2 GB", peak < MEMORY_TARGET)]
    for name, figures in (("Time per step", per_step), ("Memory beyond imports", added)):
        if large == 10 * small:  # the target is for a tenfold size
            growth = figures[large] / figures[small]
            checks.append(
                (f"{name}, growth", f"{growth:.1f}×", f"≤ {GROWTH_TARGET}×", growth <= GROWTH_TARGET)
            )
    verdicts = [(*check[:3], "met" if check[3] else "lost") for check in checks]
    targets = markdown_table(["Figure", "Measured", "Target", "Result"], verdicts)
    return f"{markdown_table(header, rows)}\n\n{targets}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--seconds", type=float, default=300, help="limit on each run of a peer")
    parser.add_argument("--gigabytes", type=float, default=8, help="limit on a peer's memory")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="none, if left empty")
    args = parser.parse_args()
    runs, shares = {}, {}
    for n in args.sizes:
        data = instance(n)
        runs[n] = mine = isolated(by_default_method, data)
        if mine.failure:
            raise SystemExit(f"n = {n:,}: {mine.failure}")
        shares[n], optimum, theirs = active_share(data, mine.result.x), bound(data, mine), {}
        for name in args.peers:
            theirs[name] = run_peer(PEERS[name], data, optimum, args.seconds, int(args.gigabytes * 1e9))
            optimum = min(optimum, bound(data, theirs[name]))
        ours, work = measured(data, mine, optimum, math.inf), f"n = m = {n:,}, with compilation"
        peers = {name: measured(data, run, optimum, args.seconds) for name, run in theirs.items()}
        rows = [
            Row(work, ours, name, peer, speedup=1, tolerance=TOL)
            for name, peer in (peers or {"none": Measured(math.nan)}).items()
        ]
        print(table(rows), end="\n\n", flush=True)
    print(scaling(runs, shares))


if __name__ == "__main__":
    main()
