"""The paper's bounded Cobb-Douglas problem against conic and local solvers."""

from collections.abc import Iterator
from functools import cache

from benchmarks.peers import conic, general, ours
from benchmarks.peers.instance import Instance, from_paper
from benchmarks.peers.report import TOL, Effort, Measured, Row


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
        lambda: fp.solve(problem, data.start, tol=tol, compiled=True),
        lambda s: data.error(s.x, optimum),
        repeats,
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
    for n, target in ({20: 1, 40: 1} if effort.quick else {100: 12, 300: 25, 1000: 45}).items():
        mine, peer = our_solve(n, effort.repeats), clarabel_solve(n, effort.repeats)
        yield Row(f"Cobb-Douglas, n = m = {n:,}, warm", mine, "Clarabel, own solve time", peer, target)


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
