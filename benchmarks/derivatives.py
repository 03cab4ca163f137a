"""What derivatives cost on the bounded Cobb-Douglas problem, n = m = 100.

    python -m benchmarks.derivatives

Memory is the peak resident size of a fresh process. It is given with compilation, and for the run alone.
"""

from pathlib import Path

import jax
import numpy as np

import fpqsm_jax as fp
from benchmarks.isolation import isolated, megabytes, peak_memory
from benchmarks.timing import best_time, duration, markdown_table

STEPS, TIME_TARGET, MEMORY_TARGET = 100_000, 1.5, 200e6


def implicit_times() -> tuple[float, float]:
    """Seconds for a solve, and for its value and gradient with respect to every number in the problem."""
    problem, starts = jax.device_put(fp.paper.bounded())
    start = starts[0]
    solve = jax.jit(lambda problem: fp.solve(problem, start))
    both = jax.jit(jax.value_and_grad(lambda problem: fp.solve(problem, start).value))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both(problem))):
        raise RuntimeError("the gradient is not finite")
    rounds = [[best_time(lambda f=f: f(problem), 5) for f in (solve, both)] for _ in range(10)]
    return tuple(np.min(rounds, axis=0))


def unrolled_memory(reverse: bool) -> tuple[int, int, float]:
    """Peak bytes with compilation, the bytes that the run itself adds, and its seconds."""
    jax.config.update("jax_enable_x64", True)
    problem, starts = fp.paper.bounded()
    value = lambda problem, x, v: fp.solve(problem, x, method=fp.FPQSM(v), max_steps=STEPS).value
    arguments = problem, starts[0], 0.01
    function = jax.grad(value, (0, 1, 2)) if reverse else value
    run = jax.jit(function).lower(*arguments).compile()
    compiling = peak_memory()
    if (reset := Path("/proc/self/clear_refs")).exists():
        reset.write_text("5")  # restarts the peak from the present size
    before = peak_memory()
    seconds = best_time(lambda: run(*arguments), 1)
    added = max(peak_memory() - before, run.memory_analysis().temp_size_in_bytes)
    return max(compiling, peak_memory()), added, seconds


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    solve, both = implicit_times()
    runs = [isolated(unrolled_memory, reverse) for reverse in (False, True)]
    if failures := [run.failure for run in runs if run.failure]:
        raise SystemExit(failures[0])
    (peak, added, seconds), (reverse_peak, reverse_added, reverse_seconds) = (run.result for run in runs)
    verdict = lambda met: "met" if met else "lost"
    memory = lambda name, plain, reverse: [
        f"{STEPS:,} FPQSM steps, {name}",
        megabytes(plain),
        megabytes(reverse),
        f"{megabytes(reverse - plain)} more",
        f"< {megabytes(MEMORY_TARGET)} more",
        verdict(reverse - plain < MEMORY_TARGET),
    ]
    ratio = both / solve
    rows = [
        ["Default method", duration(solve), duration(both), f"{ratio:.2f}×", f"≤ {TIME_TARGET}×"],
        memory("memory of the run", added, reverse_added),
        memory("peak with compilation", peak, reverse_peak),
        [f"{STEPS:,} FPQSM steps, time", duration(seconds), duration(reverse_seconds), "", "", ""],
    ]
    rows[0].append(verdict(ratio <= TIME_TARGET))
    print(markdown_table(["Work", "Plain", "With gradient", "Cost", "Target", "Result"], rows))


if __name__ == "__main__":
    main()
