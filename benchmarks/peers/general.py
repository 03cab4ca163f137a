"""Cobb-Douglas efficiency by general-purpose tools: SciPy's local solvers and CVXPY's bisection."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize

from benchmarks.peers.instance import Instance


def by_scipy(
    data: Instance, method: str, optimum: float, tolerance: float, limit: float
) -> list[tuple[float, float]]:
    """Seconds and error at each iterate, until the error is within `tolerance` or time is up.

    The solver gets the logarithm of the ratio, normalised rows and exact derivatives. It is stopped
    as soon as it is right, which spares it its own convergence test, and the checks are off the clock.
    """
    a, c, n, norms = data.exponents, data.costs, len(data.costs), data.row_norms
    interior = method == "trust-constr"
    # The fastest weights tried. SLSQP starts from a curvature of 1, and the logarithm's is 1 / (n x²).
    weight = 1.0 if interior else n * data.cap**2 / 10

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        return weight * (np.log(data.cost(x)) - a @ np.log(x)), weight * (c / data.cost(x) - a / x)

    def hessian(x: np.ndarray) -> np.ndarray:
        return weight * (np.diag(a / x**2) - np.outer(c, c) / data.cost(x) ** 2)

    trace: list[tuple[float, float]] = []
    started = 0.0

    def record(intermediate_result: Any) -> None:
        nonlocal started
        elapsed = time.perf_counter() - started
        trace.append((elapsed, data.error(intermediate_result.x, optimum)))
        if trace[-1][1] <= tolerance or elapsed > limit:
            raise StopIteration
        started = time.perf_counter() - elapsed

    options = {"gtol": 1e-14, "xtol": 1e-14, "barrier_tol": 1e-14} if interior else {"ftol": 1e-14}
    rows = optimize.LinearConstraint(data.matrix / norms[:, None], data.lower / norms, data.upper / norms)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.perf_counter()
        optimize.minimize(
            loss,
            data.start.clip(1e-3, data.cap - 1e-3),
            method=method,
            jac=True,
            hess=hessian if interior else None,
            bounds=optimize.Bounds(np.full(n, 1e-6), np.full(n, data.cap), keep_feasible=interior),
            constraints=[rows],
            callback=record,
            options={"maxiter": 100_000, **options},
        )
    return trace


def by_bisection(data: Instance, tolerance: float) -> tuple[np.ndarray, float]:
    """CVXPY's `qcp=True`, told an interval that holds the optimum. Returns x and the wall time."""
    started = time.perf_counter()
    a, norms = data.exponents, data.row_norms
    x, z = cp.Variable(len(a), nonneg=True), cp.Variable(len(norms))
    limits = [z == data.matrix / norms[:, None] @ x, z >= data.lower / norms, z <= data.upper / norms]
    # Dividing by the unconstrained supremum puts the optimum in (0, 1] and makes `eps` relative.
    supremum = np.exp(a @ np.log(a / data.costs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ratio = cp.geo_mean(x, list(a)) / (supremum * (data.costs @ x + data.fixed_cost))
        program = cp.Problem(cp.Maximize(ratio), [*limits, x <= data.cap])
        program.solve(qcp=True, solver="CLARABEL", low=0.0, high=1.0, eps=tolerance / 2)
    return np.asarray(x.value), time.perf_counter() - started
