"""CVXPY's own DQCP tests, from the installed package, with every `solve(qcp=True)` sent to `solve_cvxpy`.

python -m benchmarks.dqcp_suite [NAME ...]
"""

import argparse
import sys
import time
import traceback
import unittest
import warnings
from collections import Counter
from typing import Any
from unittest import mock

import cvxpy as cp
from cvxpy.tests import test_dqcp

import fpqsm_jax as fp


def outcome(name: str) -> tuple[str, str]:
    """`skipped` is a test that never solves with `qcp=True`, and so says nothing about us."""
    original, sent = cp.Problem.solve, []

    def solve(problem: cp.Problem, *args: Any, **options: Any) -> Any:
        if not options.get("qcp"):
            return original(problem, *args, **options)
        sent.append(problem)
        return fp.solve_cvxpy(problem)  # the other options steer CVXPY's bisection and its solvers

    with mock.patch.object(cp.Problem, "solve", solve), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            test_dqcp.TestDqcp(name).debug()
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # pytest's failures are not Exceptions
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == name]
            ending = f"status {sent[-1].status}, value {sent[-1].value}" if sent else ""
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            detail = f"{reason} (line {frames[-1].lineno}; {ending})"
            return "refused" if isinstance(error, NotImplementedError) else "failed", detail
    return ("passed", ", ".join(sorted({str(p.status) for p in sent}))) if sent else ("skipped", "")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    counts: Counter[str] = Counter()
    for name in parser.parse_args().names or unittest.TestLoader().getTestCaseNames(test_dqcp.TestDqcp):
        started = time.perf_counter()
        result, detail = outcome(name)
        counts[result] += 1
        print(f"{result:8} {name:48} {time.perf_counter() - started:5.1f} s  {detail}", flush=True)
    print(f"CVXPY {cp.__version__}:", ", ".join(f"{n} {result}" for result, n in counts.most_common()))
    return int(counts["passed"] <= counts["refused"] or counts["passed"] < 9 * counts["failed"])


if __name__ == "__main__":
    sys.exit(main())
