"""Many solves in one process, each with fresh closures and new numbers. Its memory must stay level.

python -m benchmarks.many_solves [--solves 5000]
"""

import argparse
import gc
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import fpqsm_jax as fp

SETTLED_AFTER = 100  # solves
LEVEL = 0.05  # the growth in memory after that, as a share, that the allocator alone can explain
ACCURACY = 1e-6


def unit_cost(numerator):
    return fp.Problem(fp.Ratio(numerator, lambda x: x[0]), domain=fp.Box(0.1, 10))


# Each takes a number from 1 to 2, and gives a problem and its optimum.
def arrays(s):
    data = np.full(10_000, s / 10_000)
    return unit_cost(lambda x: jnp.sum(data * (x[0] ** 2 + 1))), 2 * s


def exponent(s):
    p = 1 + s
    return unit_cost(lambda x: x[0] ** p + 1), p * s ** (1 / p - 1)


def loop(s):
    return unit_cost(lambda x: jax.lax.scan(lambda total, v: (s * total + v**2, None), 1.0, x)[0]), 2 * s**0.5


def branch(s):
    return unit_cost(lambda x: jax.lax.cond(x[0] > 0, lambda: x[0] ** 2 + s, lambda: s)), 2 * s**0.5


def rule(s):
    cost = jax.custom_vjp(lambda x: s * x[0] ** 2 + 1)
    cost.defvjp(lambda x: (cost(x), x), lambda x, g: (2 * s * g * x,))
    return unit_cost(cost), 2 * s**0.5


def black_box(s):
    cost = fp.Quasiconvex(lambda x: float(x[0] + s / x[0]), lambda x: 1 - s / x**2)
    return fp.Problem(cost, domain=fp.Box(0.1, 10)), 2 * s**0.5


KINDS = arrays, exponent, loop, branch, rule, black_box


class Reading(NamedTuple):
    solves: int
    seconds: float
    megabytes: float
    maps: int
    compilations: int
    wrong: int


def measure(solves: int, every: int) -> Iterator[Reading]:
    events, wrong, started, maps = [], 0, time.perf_counter(), Path("/proc/self/maps")
    listen = lambda event, *_, **__: event.endswith("backend_compile_duration") and events.append(event)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for done, number in enumerate(np.random.default_rng(0).uniform(1, 2, solves), 1):
            kind = KINDS[done % len(KINDS)]
            problem, due = kind(float(number))
            solution = fp.solve(problem, np.full(1, 3.0), compiled=kind is not black_box)
            wrong += (
                int(solution.status) != fp.Status.OPTIMAL or abs(float(solution.value) / due - 1) > ACCURACY
            )
            if done % every == 0 or done == solves:
                gc.collect()
                count = maps.read_text().count("\n") if maps.exists() else 0
                megabytes = psutil.Process().memory_info().rss / 1e6
                yield Reading(done, time.perf_counter() - started, megabytes, count, len(events), wrong)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=5000)
    solves, readings = parser.parse_args().solves, []
    jax.config.update("jax_enable_x64", True)
    print("| Solves | Seconds | Memory, MB | Memory maps | Compilations | Wrong |\n" + "|---:" * 6 + "|")
    for reading in measure(solves, SETTLED_AFTER):
        readings.append(reading)
        if reading.solves in (SETTLED_AFTER, solves) or reading.solves % (10 * SETTLED_AFTER) == 0:
            print("| " + " | ".join(f"{value:,.0f}" for value in reading) + " |", flush=True)
    first, last = readings[0], readings[-1]
    growth = max(reading.megabytes for reading in readings) / first.megabytes - 1
    print(f"\nMemory grew by {growth:.1%} after the first {first.solves} solves.")
    return int(growth > LEVEL or last.compilations > first.compilations or last.wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
