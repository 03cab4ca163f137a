"""The time each solver needs for a given accuracy on the bounded Cobb-Douglas problem."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers import conic, general
from benchmarks.peers.cobb_douglas import base_size, instance, our_solve
from benchmarks.peers.report import TOL, Effort

Curve = list[tuple[float, float]]  # seconds and error

FLOOR = 1e-9  # about what the reference resolves


def peer_curves(n: int, tolerances: list[float], effort: Effort) -> dict[str, Curve]:
    data, optimum = instance(n)
    curves: dict[str, Curve] = {"Clarabel": [], "SCS": []}
    for curve, solver in zip(curves.values(), (conic.by_clarabel, conic.by_scs), strict=True):
        for tolerance in tolerances:
            answer = min((solver(data, tolerance) for _ in range(2)), key=lambda a: a.seconds)
            curve.append((answer.seconds, data.error(answer.x, optimum)))
    for method in ("SLSQP", "trust-constr"):
        curves[f"SciPy {method}"] = general.by_scipy(data, method, optimum, FLOOR, effort.peer_seconds)
    return curves


def draw(curves: dict[str, Curve], title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        seconds, errors = np.array(sorted(curve)).T
        best_so_far = np.fmin.accumulate(errors).clip(FLOOR, 1)
        axes.loglog(seconds, best_so_far, marker="o" if len(curve) < 12 else "", markersize=4, label=name)
    axes.axhline(TOL, color="grey", linestyle=":", linewidth=1)
    axes.set(title=title, xlabel="seconds", ylabel="relative error in value or feasibility")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def time_to_accuracy(effort: Effort, path: Path) -> None:
    n = base_size(effort)
    tolerances = [1e-3, TOL] if effort.quick else [1e-2, 1e-3, 1e-4, 1e-5, TOL, 1e-7, 1e-8]
    mine = [our_solve(n, effort.repeats, tolerance) for tolerance in tolerances]
    curves = {"fpqsm_jax, warm": [(run.seconds, run.error) for run in mine]}
    draw(curves | peer_curves(n, tolerances, effort), f"Bounded Cobb-Douglas, n = m = {n}", path)
