"""Working memory of `solve_batch` on 100,000 and on 1,000,000 12-asset Sharpe problems.

    python -m benchmarks.million [--counts 100000 1000000]

Each batch has a process to itself. Working memory is its peak resident memory, less what the imports
hold and less one copy each of the inputs and the results; compiling counts towards it.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.isolation import isolated, megabytes, peak_memory
from benchmarks.peers import ours, sharpe
from benchmarks.peers.report import TOL
from benchmarks.timing import duration, markdown_table, timed

ASSETS, SAMPLE = 12, 100
NOISE = 1.05  # allocators make resident memory vary from run to run


@dataclass(frozen=True)
class Batch:
    seconds: float
    inputs: int
    results: int
    working: int
    optimal: int
    error: float


def markets(count: int) -> tuple[np.ndarray, ...]:
    """Mean returns, and the market and own volatilities of a one-factor model."""
    rng = np.random.default_rng(0)
    ranges = ((0.1, 1.0), (2.5, 5.5), (1.5, 4.0))
    return tuple(rng.uniform(low, high, (count, ASSETS)) for low, high in ranges)


def portfolio(market: tuple[Any, ...]) -> Any:
    import fpqsm_jax as fp

    mean, common, own = market
    ratio = fp.Ratio(lambda w: mean @ w, lambda w: jnp.sqrt((common @ w) ** 2 + jnp.sum((own * w) ** 2)))
    return fp.Problem(ratio, constraints=[fp.Simplex(1.0), fp.Box(0.0, sharpe.CAP)], maximize=True)


def sample_error(data: tuple[np.ndarray, ...], weights: np.ndarray) -> float:
    """Against Clarabel, on problems spread over the whole batch from its first to its last."""
    chosen = np.linspace(0, len(weights) - 1, SAMPLE).astype(int)
    mean, common, own = (part[chosen] for part in data)
    covariances = common[:, :, None] * common[:, None] + own[:, None] ** 2 * np.eye(ASSETS)
    factors = np.linalg.cholesky(covariances).transpose(0, 2, 1)
    best = sharpe.ConvexLoop(ASSETS).weights(mean, factors, 1e-11)
    return sharpe.worst_error(weights[chosen], best, mean, factors)


def size(tree: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def solve_all(count: int) -> Batch:
    import fpqsm_jax as fp

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    idle, data = peak_memory(), markets(count)
    solution, seconds = timed(lambda: fp.solve_batch(portfolio, data, np.full(ASSETS, 1 / ASSETS), tol=TOL))
    working = peak_memory() - idle - size(data) - size(solution)
    optimal, error = int(ours.is_optimal(solution).sum()), sample_error(data, np.asarray(solution.x))
    return Batch(seconds, size(data), size(solution), working, optimal, error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--counts", type=int, nargs=2, default=[100_000, 1_000_000], metavar=("FEW", "MANY"))
    batches, rows = [], []
    for count in parser.parse_args().counts:
        run = isolated(solve_all, count)
        if run.failure:
            raise SystemExit(f"{count:,} problems: {run.failure}")
        batches.append(batch := run.result)
        memory = map(megabytes, (batch.inputs, batch.results, batch.working))
        rows.append(
            [f"{count:,}", f"{batch.optimal:,}", f"{batch.error:.1e}", duration(batch.seconds), *memory]
        )
    header = ["Problems", "OPTIMAL", f"Error on {SAMPLE}", "Time", "Inputs", "Results", "Working memory"]
    growth = batches[1].working / batches[0].working
    verdict = "met" if growth <= NOISE and all(batch.error <= TOL for batch in batches) else "lost"
    print(markdown_table(header, rows))
    print(f"\nWorking memory grew {growth:.2f}×; the target is no growth, within {NOISE - 1:.0%}: {verdict}")


if __name__ == "__main__":
    main()
