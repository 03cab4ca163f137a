"""Algorithm 1 against a NumPy loop over the half-spaces, and sweeps against their matrix products."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.peers.instance import Instance, from_paper
from benchmarks.peers.report import Effort, Measured, Row
from benchmarks.timing import best_time, timed

AGREEMENT = 1e-9
SIZE = 0.1  # of the diminishing rule that both sides follow


def half_space(normal: np.ndarray, offset: float) -> Callable[[np.ndarray], np.ndarray]:
    length = np.linalg.norm(normal)
    normal, offset = normal / length, offset / length

    def project(x: np.ndarray) -> np.ndarray:
        excess = normal @ x - offset
        return x - excess * normal if excess > 0 else x.copy()

    return project


def by_loop(data: Instance, steps: int) -> tuple[np.ndarray, float]:
    """The last iterate and the seconds for each step, with T as the mean of a list of projections."""
    projections = [half_space(-row, -low) for row, low in zip(data.matrix, data.lower, strict=True)]
    projections += [half_space(row, high) for row, high in zip(data.matrix, data.upper, strict=True)]
    x, started = data.start, time.perf_counter()
    for k in range(1, steps + 1):
        factors = np.maximum(x, 1e-120)
        g = data.costs / data.cost(factors) - data.exponents / factors
        y = x - SIZE / k * g / np.linalg.norm(g)
        mapped = (y + np.mean([project(y) for project in projections], axis=0)) / 2
        x = np.clip((x + mapped) / 2, 0, data.cap)
    return x, (time.perf_counter() - started) / steps


def distance(x: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(np.asarray(x) - reference).max() / np.abs(reference).max())


def sweep_of(data: Instance, lanes: int, steps: int) -> Callable[[], object]:
    """Lane (0, 0) is the run that `by_loop` makes."""
    import fpqsm_jax as fp

    rules = [rule(size) for size in (SIZE, 1e-2, 1e-3, 1e-4) for rule in (fp.diminishing, fp.constant)]
    rules = rules[:6] if lanes == 48 else rules
    others = data.cap * np.random.default_rng(1).random((lanes // len(rules) - 1, len(data.start)))
    problem, starts = data.problem(), np.vstack([data.start, others])
    return lambda: fp.sweep(problem, starts, rules, max_steps=steps).x


def alternately(ours: Callable[[], object], peer: Callable[[], float], repeats: int) -> tuple[float, float]:
    """The best seconds of each side, taken in turns so that both meet the same noise."""
    times = []
    for _ in range(repeats):
        time.sleep(0.2)  # BLAS threads spin for a while after their work
        times.append((best_time(ours, 2), peer()))
    return tuple(np.min(times, axis=0))


def against_loop(effort: Effort) -> Iterator[Row]:
    import fpqsm_jax as fp

    data, steps = from_paper(100), 1000 if effort.quick else 10_000
    problem, method, (reference, _) = data.problem(), fp.FPQSM(fp.diminishing(SIZE)), by_loop(data, steps)
    alone = lambda: fp.solve(problem, data.start, method=method, max_steps=steps, compiled=True).x
    for name, run, lanes, target in (
        ("alone", alone, 1, 200),
        ("a lane of 48", sweep_of(data, 48, steps), 48, 600),
    ):
        x, first = timed(run)
        seconds, peer = alternately(run, lambda: by_loop(data, 300)[1], effort.repeats)
        mine = Measured(seconds / steps / lanes, distance(x.reshape(-1, 100)[0], reference), first - seconds)
        work = f"Algorithm 1 step, n = m = 100, {name}"
        yield Row(work, mine, "NumPy loop over half-spaces", Measured(peer), target, tolerance=AGREEMENT)


def against_products(effort: Effort) -> Iterator[Row]:
    shapes = [(100, 48, 5000), (100, 1024, 1000), (1000, 48, 500), (1000, 1024, 100)]
    for n, lanes, steps in shapes[: 1 if effort.quick else None]:
        data = from_paper(n)
        run, points = sweep_of(data, lanes, steps), np.random.default_rng(0).random((lanes, n))
        count = max(3, int(2e9 / (lanes * n * n)))

        def products(
            points: np.ndarray = points, matrix: np.ndarray = data.matrix, count: int = count
        ) -> float:
            started = time.perf_counter()
            for _ in range(count):
                (points @ matrix.T) @ matrix
            return (time.perf_counter() - started) / count

        x, first = timed(run)
        seconds, peer = alternately(run, products, min(effort.repeats, 3))
        mine = Measured(seconds / steps, distance(x[0, 0], by_loop(data, steps)[0]), first - seconds)
        work = f"Sweep step, n = m = {n:,}, {lanes:,} lanes"
        yield Row(work, mine, "its two NumPy products", Measured(peer), 1 / 1.25, tolerance=AGREEMENT)
