"""Tables 1 to 3 of the paper: means over 8 starts, with the same time for every run.

    python -m benchmarks.paper_tables [--seconds 1] [--starts 8] [--only NAME ...]

The paper allows 10 seconds a run, which takes an hour in all. Its V_func is the negated efficiency.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy import optimize

import fpqsm_jax as fp
from benchmarks.timing import markdown_table

Run = Callable[[fp.Problem, np.ndarray, Callable[[int], float], float], tuple[int, np.ndarray]]
EXPERIMENTS = {
    "unbounded": fp.paper.unbounded,
    "bounded": fp.paper.bounded,
    "conflicting": fp.paper.conflicting,
}


def by_method(
    method: type, problem: fp.Problem, x: np.ndarray, rule: Callable[[int], float], seconds: float
) -> tuple[int, np.ndarray]:
    solution = fp.solve(problem, x, method=method(rule), time_limit=seconds, compiled=True)
    return int(solution.steps), np.asarray(solution.x)


def by_trust_constr(
    problem: fp.Problem, x: np.ndarray, rule: Callable[[int], float], seconds: float
) -> tuple[int, np.ndarray]:
    """QSM with SciPy's projection at a tolerance of v/10. One that time cuts short does not count."""
    rows, box, steps = problem.constraints[0], problem.domain, 0
    limits = {
        "constraints": optimize.LinearConstraint(rows.matrix, rows.lower, rows.upper),
        "bounds": optimize.Bounds(box.lower, box.upper),
    }
    identity, deadline = 2 * np.eye(len(x)), time.perf_counter() + seconds
    while True:
        v = float(rule(steps + 1))
        target = x - v * problem.subgradient(x)
        found = optimize.minimize(
            lambda u, target=target: (np.sum((u - target) ** 2), 2 * (u - target)),
            x,
            jac=True,
            hess=lambda _: identity,
            method="trust-constr",
            tol=v / 10,
            callback=lambda *_: time.perf_counter() > deadline,
            **limits,
        )
        if time.perf_counter() > deadline:
            return steps, x
        steps, x = steps + 1, found.x


METHODS: dict[str, Run] = {
    "Algorithm 1": partial(by_method, fp.FPQSM),
    "QSM": partial(by_method, fp.QSM),
    "QSM, trust-constr": by_trust_constr,
}


def cells(problem: fp.Problem, runs: list[tuple[int, np.ndarray]]) -> list[str]:
    steps, moved = np.mean([k for k, _ in runs]), [x for k, x in runs if k]
    if not moved:
        return ["0", "-", "-", "-"]
    measures = [
        (-problem.value(x), np.linalg.norm(x - problem.mapping(x)), problem.violation(x)) for x in moved
    ]
    value, residual, violation = np.mean(measures, axis=0)
    return [f"{steps:,.{int(steps < 100)}f}", f"{value:.7f}", f"{residual:.1e}", f"{violation:.1e}"]


def table(name: str, starts: int, seconds: float, methods: list[str]) -> str:
    problem, points = EXPERIMENTS[name]()
    rows = []
    # The paper has no QSM for the least-violation set, as projecting onto it is the hard part.
    for method in ["Algorithm 1"] if name == "conflicting" else methods:
        for label, rule in fp.paper.step_rules().items():
            runs = [METHODS[method](problem, x, rule, seconds) for x in points[:starts]]
            rows.append([method, label, *cells(problem, runs)])
    best = fp.solve(problem, points[0])
    status = fp.Status(int(best.status)).name
    rows.append([f"default method: {status}", "", *cells(problem, [(int(best.steps), np.asarray(best.x))])])
    return markdown_table(["Method", "Step", "k", "V_func", "V_dist", "True violation"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=1, help="for each run, without compilation")
    parser.add_argument("--starts", type=int, default=8, choices=range(1, 9))
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in args.only:
        number = list(EXPERIMENTS).index(name) + 1
        print(
            f"## Table {number}: {name}\n\n{table(name, args.starts, args.seconds, args.methods)}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
