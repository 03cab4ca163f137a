"""The paper's bounded Cobb-Douglas problem against conic, bisection and local solvers."""

import math
from collections.abc import Iterator
from functools import cache

import jax
import numpy as np

from benchmarks.isolation import TIME_LIMIT, isolated
from benchmarks.peers import conic, general, ours
from benchmarks.peers.instance import Instance, from_paper
from benchmarks.peers.report import TOL, Effort, Measured, Row
from benchmarks.timing import best_time, timed


@cache
def instance(n: int) -> tuple[Instance, float]:
    data = from_paper(n)
    return data, conic.certified_optimum(data)


def base_size(effort: Effort) -> int:
    return 20 if effort.quick else 100


@cache
def our_solve(n: int, repeats: int, tol: float = TOL) -> Measured:
    import fpqsm_jax as fp

    data, optimum = instance(n)
    problem = data.problem()
    return ours.warm(
        lambda: fp.solve(problem, data.start, tol=tol), lambda s: data.error(s.x, optimum), repeats
    )


def clarabel_solve(n: int, repeats: int) -> Measured:
    """Clarabel at the loosest of its tolerances that gives the accuracy asked of both sides."""
    data, optimum = instance(n)
    for tolerance in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        answer = conic.by_clarabel(data, tolerance)
        if (error := data.error(answer.x, optimum)) <= TOL:
            break
    again = [
        conic.by_clarabel(data, tolerance).seconds for _ in range(repeats - 1 if answer.seconds < 2 else 0)
    ]
    return Measured(min([answer.seconds, *again]), error, note=f"tolerance {tolerance:.0e}")


def against_clarabel(effort: Effort) -> Iterator[Row]:
    for n in (20, 40) if effort.quick else (100, 300, 1000):
        mine, peer = our_solve(n, effort.repeats), clarabel_solve(n, effort.repeats)
        yield Row(f"Cobb-Douglas, n = m = {n:,}, warm", mine, "Clarabel, own solve time", peer, speedup=10)


def cold_solve(data: Instance) -> tuple[np.ndarray, float, float]:
    """x, and the seconds of the first and of a later call. Imports are left out, as for the peer."""
    import fpqsm_jax as fp

    jax.config.update("jax_enable_x64", True)
    solution, first = timed(lambda: fp.solve(data.problem(), data.start, tol=TOL))
    return np.array(solution.x), first, best_time(lambda: fp.solve(data.problem(), data.start, tol=TOL), 1)


def bisection_solve(n: int, limit: float) -> Measured:
    data, optimum = instance(n)
    run = isolated(general.by_bisection, data, TOL, seconds=limit)
    if run.failure:
        cut_off = run.failure == TIME_LIMIT
        return Measured(limit if cut_off else math.nan, cut_off=cut_off, note=run.failure)
    x, seconds = run.result
    return Measured(seconds, data.error(x, optimum))


def first_call(effort: Effort) -> Iterator[Row]:
    n = base_size(effort)
    data, optimum = instance(n)
    run = isolated(cold_solve, data)
    if run.failure:
        raise RuntimeError(f"the first call failed: {run.failure}")
    x, first, later = run.result
    mine, peer = (
        Measured(first, data.error(x, optimum), first - later),
        bisection_solve(n, effort.peer_seconds),
    )
    yield Row(f"Cobb-Douglas, n = m = {n}, first call with compilation", mine, "CVXPY `qcp=True`", peer, 10)


def scipy_solve(n: int, method: str, limit: float) -> Measured:
    data, optimum = instance(n)
    seconds, error = general.by_scipy(data, method, optimum, TOL, limit)[-1]
    if seconds < 2:  # short runs are noisy, and the first pays for loading
        seconds = min(seconds, general.by_scipy(data, method, optimum, TOL, limit)[-1][0])
    return Measured(seconds, error, cut_off=seconds > limit and error > TOL)


def against_scipy(effort: Effort) -> Iterator[Row]:
    n = base_size(effort)
    for method in ("SLSQP", "trust-constr"):
        mine, peer = our_solve(n, effort.repeats), scipy_solve(n, method, effort.peer_seconds)
        yield Row(f"Cobb-Douglas, n = m = {n}, warm", mine, f"SciPy {method}", peer, speedup=100)
