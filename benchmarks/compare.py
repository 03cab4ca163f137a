"""Time the default method beside other solvers, in float64, and check every answer.

    python -m benchmarks.compare [--only NAME ...] [--quick]

Writes benchmarks/results/compare.md and docs/time_to_accuracy.png. A lost row is a result, not a
failure, so it leaves the exit status at 0.
"""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.peers import (
    accuracy,
    algorithm1,
    by_moreau,
    cobb_douglas,
    dea,
    first_call,
    overhead,
    sharpe,
    sinr,
    sparse_ratios,
)
from benchmarks.peers.report import TOL, Effort, Row, table

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"

WORKLOADS: dict[str, Callable[[Effort], Iterator[Row]]] = {
    "clarabel": cobb_douglas.against_clarabel,
    "first_call": first_call.single_problems,
    "first_batch": first_call.batches,
    "sparse_ratios": sparse_ratios.sparse_ratios,
    "scipy": cobb_douglas.against_scipy,
    "sharpe": sharpe.rolling_sharpe,
    "moreau": by_moreau.against_moreau,
    "dea": dea.dea_scores,
    "sinr": sinr.max_min_sinr,
    "step": algorithm1.against_loop,
    "sweep": algorithm1.against_products,
    "overhead": overhead.call_overhead,
}
NAMES = [*WORKLOADS, "plot"]
LEGEND = (
    f"Both sides are asked for {TOL:.0e}. Error is the worst relative error in value or feasibility, "
    "computed in NumPy against a reference. Compilation is the first call's time beyond a warm one."
)


def machine() -> str:
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "clarabel", "cvxpy", "scipy", "highspy")
    )
    return f"{platform.machine()}, {os.cpu_count()} cores, backend {jax.default_backend()}; {packages}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--only", nargs="+", choices=NAMES, default=NAMES, metavar="NAME", help=", ".join(NAMES)
    )
    parser.add_argument("--quick", action="store_true", help="small sizes; the plot goes beside the tables")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    effort = Effort(repeats=2, peer_seconds=15, quick=True) if args.quick else Effort(7, 120)
    sections = ["# Comparison with other solvers", machine(), LEGEND]
    if args.quick:
        sections.append("Quick run: the targets are set for the full sizes.")
    RESULTS.mkdir(exist_ok=True)
    for name in (name for name in WORKLOADS if name in args.only):
        sections.append(f"## {name}\n\n{table(WORKLOADS[name](effort))}")
        print(sections[-1], end="\n\n", flush=True)
        # Written as it grows, so that an interrupted run keeps what it measured.
        (RESULTS / "compare.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    if "plot" in args.only:
        picture = (RESULTS if args.quick else ROOT / "docs") / "time_to_accuracy.png"
        accuracy.time_to_accuracy(effort, picture)
        print(f"Wrote {picture.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
