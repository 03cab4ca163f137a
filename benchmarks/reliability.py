"""Solve seeded random problems with the default method and check every claim it makes.

    python -m benchmarks.reliability [--count 640] [--seed 0] [--only FAMILY ...]

Problem k of a family has seed `--seed` + k, so a reported case is replayed by
`--only FAMILY --seed SEED --count 1`. FAMILY_float32 is the same family with x64 off.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import numpy as np

from benchmarks.families import FAMILIES, FLOAT32, draw
from benchmarks.families.case import Case
from benchmarks.families.references import NoReference
from benchmarks.timing import markdown_table

__all__ = ["FAMILIES", "draw", "examine", "judge"]

Outcome = Literal["solved", "missed", "false", "crashed"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)
CLAIMS = {"OPTIMAL", "INFEASIBLE", "UNBOUNDED", "NOT_QUASICONVEX"}
REQUIRED_SHARE = 0.99  # of the float64 problems; in float32 an honest stall is a right answer
TOLERANCE, TOLERANCE_IN_FLOAT32 = 1e-6, 1e-3
ORDINARY_SIZE = 1e-3  # the least distance from a 0/0 point, where the set reaches 0.05 or more from it
# One or two of each theme, as every family in both precisions would double the compilations.
IN_FLOAT32 = (
    *("cobb_douglas", "linear_fractional", "linear_redundant", "sharpe", "triangulation", "infeasible"),
    *("sparse_program", "degenerate_vertex", "singular_sharpe", "dea_variable_returns"),
    *("information_ratio", "shortfall"),
)
MIXED = [*FAMILIES, *(name + FLOAT32 for name in IN_FLOAT32)]


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    status: str
    error: float = np.nan
    violation: float = np.nan
    gap: float = np.nan


def examine(case: Case, batched: bool = False, **options: Any) -> Verdict:
    """Solve, with these options of `solve`, and assess the answer."""
    import fpqsm_jax as fp

    with jax.enable_x64(not case.float32):
        if batched:
            batch = fp.solve_batch(lambda _: case.problem(), np.zeros(1), case.x0)
            solution = jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch)
        else:
            solution = fp.solve(case.problem(), case.x0, **options)
        status = fp.Status(int(solution.status)).name
        return assess(case, status, np.asarray(solution.x, float), float(solution.value), float(solution.gap))


def assess(case: Case, status: str, x: np.ndarray, value: float, gap: float) -> Verdict:
    """Measure an answer in NumPy, in float64 and in the natural units."""
    tolerance = TOLERANCE_IN_FLOAT32 if case.float32 else TOLERANCE
    failure: Outcome = "false" if status in CLAIMS else "missed"
    if isinstance(case.due, str):
        return Verdict("solved" if status == case.due else failure, status)
    x, gap = x / case.units.variables, gap / case.units.objective / max(abs(case.due), 1.0)
    error = float(np.max([case.error(case.value(x)), case.error(value / case.units.objective)]))
    figures = error, case.violation(x), gap
    if status != "OPTIMAL" or not np.max(figures) <= tolerance:
        return Verdict(failure, status, *figures)
    if case.apex is not None and np.abs(x - case.apex).max() < ORDINARY_SIZE:
        return Verdict("missed", "OPTIMAL beside the 0/0 point", *figures)
    return Verdict("solved", status, *figures)


def judge(case: Case) -> Outcome:
    """Whether the case was "solved", "missed" with an honest status, or met with a "false" claim."""
    return examine(case).outcome


def schedule(families: list[str], count: int, seed: int) -> list[tuple[str, int]]:
    """Share `count` evenly, and keep each family together so that its compiled code is reused."""
    each, extra = divmod(count, len(families))
    return [(name, seed + k) for i, name in enumerate(families) for k in range(each + (i < extra))]


def check_references(plan: list[tuple[str, int]]) -> int:
    """Put each reference's own optimal point through the checks that the solver's answer faces."""
    worst, seconds = defaultdict[str, float](float), defaultdict[str, list[float]](list)
    for family, seed in plan:
        started = time.perf_counter()
        try:
            case = draw(family, seed)
        except NoReference as error:
            print(f"not counted: {family} seed {seed}: {error}", flush=True)
            continue
        seconds[family].append(time.perf_counter() - started)
        if case.witness is not None:
            defects = [case.error(case.value(case.witness)), case.violation(case.witness)]
            worst[family] = float(np.max([worst[family], *defects]))
    rows = [(name, f"{worst[name]:.1e}", f"{1e3 * np.mean(times):.1f}") for name, times in seconds.items()]
    print(markdown_table(["Family", "Worst defect", "ms a draw"], rows))
    return int(not all(defect <= 2e-8 for defect in worst.values()))


def run(plan: list[tuple[str, int]], verbose: bool, **options: Any) -> int:
    counts, seconds = defaultdict[str, Counter[str]](Counter), defaultdict[str, float](float)
    for family, seed in plan:
        if family not in counts:
            jax.clear_caches()  # or the executables of finished families pile up in memory
        try:
            case, started = draw(family, seed), time.perf_counter()
        except NoReference as error:
            print(f"not counted: {family} seed {seed}: {error}", flush=True)
            continue
        try:
            verdict = examine(case, **options)
        except Exception as error:  # one crash should not hide the other results
            verdict = Verdict("crashed", f"raised {error!r}"[:200])
        elapsed = time.perf_counter() - started
        counts[family][verdict.outcome] += 1
        seconds[family] += elapsed
        if verbose or verdict.outcome != "solved":
            print(
                f"{verdict.outcome:7} {family} seed {seed} ({case.variant}): {verdict.status}, "
                f"due {case.due}, error {verdict.error:.1e}, violation {verdict.violation:.1e}, "
                f"gap {verdict.gap:.1e}, {elapsed:.2f} s",
                flush=True,
            )
    return summarise(counts, seconds)


def summarise(counts: dict[str, Counter[str]], seconds: dict[str, float]) -> int:
    """Print the table, and return the exit status."""
    total = sum(counts.values(), Counter[str]())
    double = sum((count for name, count in counts.items() if not name.endswith(FLOAT32)), Counter[str]())
    row = lambda name, count, time: (name, count.total(), *(count[o] for o in OUTCOMES), f"{time:.1f}")
    rows = [row(name, count, seconds[name]) for name, count in counts.items()]
    header = ["Family", "Problems", "Solved", "Honest misses", "False claims", "Crashes", "Seconds solving"]
    print(f"\n{markdown_table(header, [*rows, row('**total**', total, sum(seconds.values()))])}\n")
    for precision, count in (("float64", double), ("float32", total - double)):
        if count:
            print(f"{precision}: {count['solved'] / count.total():.1%} of {count.total():,} solved")
    print(f"{total['false']} false claims, {total['missed']} honest misses, {total['crashed']} crashes")
    too_few = double["solved"] < REQUIRED_SHARE * double.total()
    return int(not total or total["false"] > 0 or total["crashed"] > 0 or too_few)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=640, help="problems over all chosen families")
    parser.add_argument("--seed", type=int, default=0)
    names = [name + suffix for suffix in ("", FLOAT32) for name in FAMILIES]
    parser.add_argument("--only", nargs="+", choices=names, metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--float32", action="store_true", help="every family in float32, judged to 1e-3")
    parser.add_argument("--compiled", action="store_true", help="pass compiled=True, not the default")
    parser.add_argument("--batched", action="store_true", help="solve each as a batch, where pivots go first")
    parser.add_argument("--verbose", action="store_true", help="list the solved problems too")
    parser.add_argument("--references", action="store_true", help="check the references, solve nothing")
    args = parser.parse_args()
    if args.count < 1 or args.seed < 0:
        parser.error("--count must be positive and --seed not negative")
    families = args.only or MIXED
    if args.float32:
        families = list(dict.fromkeys(name.removesuffix(FLOAT32) + FLOAT32 for name in families))
    plan = schedule(families, args.count, args.seed)
    if args.references:
        return check_references(plan)
    return run(plan, args.verbose, batched=args.batched, **({"compiled": True} if args.compiled else {}))


if __name__ == "__main__":
    sys.exit(main())
