"""Ratios with kinks, written in plain jax.numpy, beside Clarabel on an expert's conic program.

    python -m benchmarks.kinks [--sizes 20 100] [--scenarios 1260 12600] [--only NAME ...]

Each side has a process to itself. Ours is a warm compiled call, with the default first call beside it.
Clarabel's time is by its own clock, at the loosest tolerance that is accurate enough. Memory is the
peak resident size beyond imports and data, with compilation for us and with CVXPY for Clarabel.
"""

import argparse
import math
from dataclasses import dataclass, replace

import jax
import numpy as np

from benchmarks.families.case import Case
from benchmarks.isolation import isolated, megabytes, peak_memory
from benchmarks.peers.kinked import BY_SCENARIO, MODELS, Model
from benchmarks.peers.report import TOL
from benchmarks.timing import best_time, duration, markdown_table, timed

Shape = tuple[str, int, int, int]  # family, variables, scenarios, seed
REPEATED_BELOW = 2.0  # seconds; a longer run is steady enough when timed once


@dataclass(frozen=True)
class Run:
    x: np.ndarray | None = None
    seconds: float = math.nan
    added_bytes: float = math.nan
    note: str = ""


def build(shape: Shape) -> Model:
    family, n, scenarios, seed = shape
    return MODELS[family](np.random.default_rng([seed, n]), n, scenarios)


def by_default_method(shape: Shape, warm: bool) -> Run:
    import fpqsm_jax as fp

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    case = build(shape).case
    idle, problem = peak_memory(), case.problem()
    solve = lambda: fp.solve(problem, case.start, tol=TOL, **({"compiled": True} if warm else {}))
    solution, seconds = timed(solve)
    added = peak_memory() - idle
    if warm:
        seconds = best_time(solve, 1)
        seconds = min(seconds, best_time(solve, 7)) if seconds < REPEATED_BELOW else seconds
    note = f"{fp.Status(int(solution.status)).name}, {int(solution.steps)} steps"
    return Run(np.array(solution.x), seconds, added, note)


def by_clarabel(shape: Shape, tolerance: float, repeats: int) -> Run:
    model, times = build(shape), list[float]()
    idle, settings = peak_memory(), dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    while not times or (len(times) < repeats and times[0] < REPEATED_BELOW):
        model.program.solve(solver="CLARABEL", warm_start=False, **settings)
        times.append(model.program.solver_stats.solve_time)
        if len(times) == 1:
            added = peak_memory() - idle
    return Run(model.point(), min(times), added, f"tolerance {tolerance:.0e}")


def error(case: Case, run: Run) -> float:
    return math.nan if run.x is None else max(case.violation(run.x), case.error(case.value(run.x)))


def compare(shape: Shape, seconds: float) -> list[str]:
    def apart(*call: object) -> Run:
        run = isolated(*call, seconds=seconds)
        return Run(note=run.failure) if run.failure else run.result

    case, reference = build(shape).case, apart(by_clarabel, shape, 1e-10, 1)
    case = replace(case, due=math.nan if reference.x is None else case.value(reference.x))
    for tolerance in (1e-5, 1e-6, 1e-7, 1e-8):
        peer = apart(by_clarabel, shape, tolerance, 3)
        if not error(case, peer) > TOL:
            break
    first, warm = (apart(by_default_method, shape, warm) for warm in (False, True))
    cell = lambda run: f"{duration(run.seconds)} ({error(case, run):.1e}, {run.note})"
    ratio = f"{peer.seconds / warm.seconds:.3g}×" if error(case, warm) <= TOL else "not accurate"
    family, _, scenarios, _ = shape
    work = [family.replace("_", " "), str(len(case.start)), f"{scenarios:,}"]
    if MODELS[family] not in BY_SCENARIO:
        work[2] = "-"
    memory = [megabytes(run.added_bytes) for run in (first, warm, peer)]
    return [*work, cell(first), cell(warm), cell(peer), ratio, *memory]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--scenarios", type=int, nargs="+", default=[1260, 12_600])
    parser.add_argument("--only", nargs="+", choices=MODELS, metavar="NAME", help=", ".join(MODELS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=300, help="limit on each process")
    args = parser.parse_args()
    times = ["First call (error)", "Warm (error)", "Clarabel (error)", "Clarabel over warm"]
    memory = ["Memory: first call", "compiled", "Clarabel"]
    print(markdown_table(["Ratio", "n", "Scenarios", *times, *memory], []))
    for family in args.only or MODELS:
        for n in args.sizes:
            for scenarios in args.scenarios if MODELS[family] in BY_SCENARIO else args.scenarios[:1]:
                print(
                    "|", " | ".join(compare((family, n, scenarios, args.seed), args.seconds)), "|", flush=True
                )


if __name__ == "__main__":
    main()
