"""Solve seeded random problems with the default method and check every claim it makes.

    python -m benchmarks.reliability [--count 540] [--seed 0] [--only FAMILY ...]

Problem k of a family has seed `--seed` + k, so a reported case is replayed by
`--only FAMILY --seed SEED --count 1`.
"""

import argparse
import sys
import time
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np

from benchmarks.families import FAMILIES, draw
from benchmarks.families.case import Case
from benchmarks.families.references import NoReference
from benchmarks.timing import markdown_table

__all__ = ["FAMILIES", "draw", "examine", "judge"]

Outcome = Literal["solved", "missed", "false"]
OUTCOMES: tuple[Outcome, ...] = ("solved", "missed", "false")
CLAIMS = {"OPTIMAL", "INFEASIBLE", "UNBOUNDED"}
REQUIRED_SHARE = 0.99


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    status: str
    error: float = np.nan
    violation: float = np.nan


def examine(case: Case) -> Verdict:
    """Solve at JAX's current precision, then measure the answer in NumPy in the natural units."""
    import fpqsm_jax as fp

    tolerance = 1e-6 if jax.config.read("jax_enable_x64") else 1e-3
    solution = fp.solve(case.problem(), case.x0)
    status = fp.Status(int(solution.status)).name
    failure: Outcome = "false" if status in CLAIMS else "missed"
    if isinstance(case.due, str):
        return Verdict("solved" if status == case.due else failure, status)
    x = np.asarray(solution.x, dtype=float) / case.units.variables
    reported = float(solution.value) / case.units.objective
    error = float(np.max([case.error(case.value(x)), case.error(reported)]))
    violation = case.violation(x)
    right = status == "OPTIMAL" and error <= tolerance and violation <= tolerance
    return Verdict("solved" if right else failure, status, error, violation)


def judge(case: Case) -> Outcome:
    """Whether the case was "solved", "missed" with an honest status, or met with a "false" claim."""
    return examine(case).outcome


def schedule(families: list[str], count: int, seed: int) -> list[tuple[str, int]]:
    """Share `count` evenly, and keep each family together so that its compiled code is reused."""
    each, extra = divmod(count, len(families))
    return [(name, seed + k) for i, name in enumerate(families) for k in range(each + (i < extra))]


def check_references(plan: list[tuple[str, int]]) -> int:
    """Put each reference's own optimal point through the checks that the solver's answer faces."""
    worst: dict[str, float] = {}
    for family, seed in plan:
        case = draw(family, seed)
        if case.witness is not None:
            defects = [case.error(case.value(case.witness)), case.violation(case.witness)]
            worst[family] = float(np.max([worst.get(family, 0.0), *defects]))
    print(markdown_table(["Family", "Worst defect"], [(name, f"{w:.1e}") for name, w in worst.items()]))
    return int(not all(defect <= 2e-8 for defect in worst.values()))


def run(plan: list[tuple[str, int]], decades: float, verbose: bool) -> int:
    counts: dict[str, Counter[str]] = {}
    seconds: dict[str, float] = {}
    for family, seed in plan:
        if family not in counts:
            jax.clear_caches()  # or the executables of finished families pile up in memory
        try:
            case, started = draw(family, seed, decades), time.perf_counter()
        except NoReference as error:
            print(f"not counted: {family} seed {seed}: {error}", flush=True)
            continue
        try:
            verdict = examine(case)
        except Exception as error:  # one crash should not hide the other results
            verdict = Verdict("missed", f"raised {error!r}"[:200])
        elapsed = time.perf_counter() - started
        counts.setdefault(family, Counter())[verdict.outcome] += 1
        seconds[family] = seconds.get(family, 0.0) + elapsed
        if verbose or verdict.outcome != "solved":
            print(
                f"{verdict.outcome:6} {family} seed {seed} ({case.variant}): {verdict.status}, "
                f"due {case.due}, error {verdict.error:.1e}, violation {verdict.violation:.1e}, "
                f"{elapsed:.1f} s",
                flush=True,
            )
    total = sum(counts.values(), Counter[str]())
    counts["**total**"], seconds["**total**"] = total, sum(seconds.values())
    rows = [
        (name, c.total(), *(c[o] for o in OUTCOMES), f"{seconds[name]:.1f}") for name, c in counts.items()
    ]
    header = ["Family", "Problems", "Solved", "Missed", "False", "Seconds, with compilation"]
    share = total["solved"] / total.total()
    print(f"\n{markdown_table(header, rows)}\n\n{share:.1%} solved, {total['false']} false claims")
    return int(total["false"] > 0 or share < REQUIRED_SHARE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=540, help="problems over all chosen families")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--float32", action="store_true", help="judge to 1e-3, with units up to 1e±4")
    parser.add_argument("--verbose", action="store_true", help="list the solved problems too")
    parser.add_argument("--references", action="store_true", help="check the references, solve nothing")
    args = parser.parse_args()
    if args.count < 1 or args.seed < 0:
        parser.error("--count must be positive and --seed not negative")
    jax.config.update("jax_enable_x64", not args.float32)
    plan = schedule(args.only or list(FAMILIES), args.count, args.seed)
    if args.references:
        return check_references(plan)
    # Wider units would overflow float32 inside the problems' own functions.
    return run(plan, 4 if args.float32 else 9, args.verbose)


if __name__ == "__main__":
    sys.exit(main())
