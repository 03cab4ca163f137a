"""The bounded case with its rows hidden behind a mapping: accuracy, speed, and a large sparse case.

python -m benchmarks.opaque [--sizes 100 300 1000] [--seeds 3] [--race 100] [--sparse 20000] [--plot PATH]

A size of 0 leaves out the race or the sparse case. Times are warm.
"""

import argparse
import functools
import sys

import jax
import numpy as np

import fpqsm_jax as fp
from benchmarks.isolation import isolated, megabytes
from benchmarks.mappings import HIDINGS, errors, hidden, sparse_bounded
from benchmarks.timing import best_time, duration, markdown_table, timed

TOL, SPARSE_TOL, REQUIRED_SPEEDUP, MEMORY_LIMIT = 1e-6, 1e-4, 50, 2e9
PAPER_STEPS, PLOTTED_POINTS = 500_000, 200


def accuracy(sizes: list[int], seeds: int) -> bool:
    rows, passed = [], True
    for n in sizes:
        drawn = [fp.paper.bounded(seed, n, n) for seed in range(seeds)]
        optima = [float(fp.solve(problem, starts[0]).value) for problem, starts in drawn]
        for how in HIDINGS:
            runs = [functools.partial(fp.solve, hidden(p, how), starts[0], tol=TOL) for p, starts in drawn]
            first = timed(runs[0])[1]
            solutions, seconds = zip(*map(timed, runs))
            worst = np.max([errors(d.problem, s.x, v) for d, s, v in zip(drawn, solutions, optima)], axis=0)
            solved = sum(int(solution.status) == fp.Status.OPTIMAL for solution in solutions)
            passed &= solved == seeds and max(worst) <= 2 * TOL
            steps = max(int(solution.steps) for solution in solutions)
            times = duration(np.median(seconds)), duration(first)
            rows.append([n, how, f"{solved} of {seeds}", steps, *(f"{e:.0e}" for e in worst), *times])
    header = [
        "n = m",
        "Mapping",
        "OPTIMAL",
        "Most steps",
        "Worst error",
        "Worst violation",
        "Time",
        "First call",
    ]
    print(markdown_table(header, rows), end="\n\n", flush=True)
    return passed


def race(n: int, picture: str | None) -> bool:
    problem, starts = fp.paper.bounded(0, n, n)
    optimum, opaque = float(fp.solve(problem, starts[0]).value), hidden(problem)
    contenders = {
        "default": {"tol": TOL},
        "Ellipsoid": {"method": fp.Ellipsoid(), "tol": TOL},
        "Algorithm 1, v = 0.1": {"method": fp.FPQSM(0.1), "max_steps": PAPER_STEPS},
        "Algorithm 1, v = 10/√k": {"method": fp.FPQSM(fp.diminishing(10, 0.5)), "max_steps": PAPER_STEPS},
    }
    rows, seconds, curves = [], {}, {}
    for name, options in contenders.items():
        run = functools.partial(fp.solve, opaque, starts[0], **options)
        solution = jax.block_until_ready(run())
        seconds[name], steps = best_time(run, 5 if name == "default" else 1), int(solution.steps)
        found = (f"{error:.0e}" for error in errors(problem, solution.x, optimum))
        rows.append(
            [name, fp.Status(int(solution.status)).name, f"{steps:,}", *found, duration(seconds[name])]
        )
        if picture:  # a second run keeps iterates, and the first one's time is shared among its steps
            history = run(history=max(1, steps // PLOTTED_POINTS)).history
            worst = [max(errors(problem, x, optimum)) for x in np.asarray(history.x)]
            curves[name] = np.asarray(history.step) * seconds[name] / steps, np.minimum.accumulate(worst)
    speedup = seconds["Ellipsoid"] / seconds["default"]
    print(markdown_table([f"n = m = {n}", "Status", "Steps", "Error", "Violation", "Time"], rows))
    print(f"\nThe default is {speedup:,.0f} times faster than Ellipsoid.\n", flush=True)
    if picture:
        plot(curves, picture)
    return speedup >= REQUIRED_SPEEDUP


def plot(curves: dict[str, tuple[np.ndarray, np.ndarray]], picture: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, (seconds, worst) in curves.items():
        axes.loglog(seconds, worst, label=name)
    axes.set(xlabel="seconds, warm", ylabel="larger of error and violation, best so far")
    axes.legend()
    figure.savefig(picture, dpi=110)


def _sparse_run(n: int, hide: bool) -> tuple[int, int, np.ndarray, float]:
    jax.config.update("jax_enable_x64", True)
    problem, start = sparse_bounded(0, n)
    run = lambda: fp.solve(hidden(problem) if hide else problem, start, tol=SPARSE_TOL if hide else TOL)
    solution, seconds = timed(run)
    return int(solution.status), int(solution.steps), np.asarray(solution.x), seconds


def sparse(n: int) -> bool:
    opaque, reference = (isolated(_sparse_run, n, hide) for hide in (True, False))
    if opaque.failure or reference.failure or reference.result[0] != fp.Status.OPTIMAL:
        print(f"The sparse case failed: {opaque.failure or reference.failure or 'no reference optimum'}")
        return False
    (status, steps, x, seconds), problem = opaque.result, sparse_bounded(0, n)[0]
    found = errors(problem, x, float(problem.value(reference.result[2])))
    row = [f"{n:,}", fp.Status(status).name, steps, *(f"{e:.0e}" for e in found), duration(seconds)]
    header = ["Sparse, n = m", "Status", "Steps", "Error", "Violation", "First call", "Peak memory"]
    print(markdown_table(header, [[*row, megabytes(opaque.peak_bytes)]]))
    return max(found) <= SPARSE_TOL and opaque.peak_bytes <= MEMORY_LIMIT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 300, 1000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--race", type=int, default=100)
    parser.add_argument("--sparse", type=int, default=20_000)
    parser.add_argument("--plot", metavar="PATH", help="where to draw the race's error against time")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    passed = [
        not args.sizes or accuracy(args.sizes, args.seeds),
        not args.race or race(args.race, args.plot),
        not args.sparse or sparse(args.sparse),
    ]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
