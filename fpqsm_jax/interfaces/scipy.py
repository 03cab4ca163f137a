"""The default method as a `method` for `scipy.optimize.minimize`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.layout import flatten_point
from ..functions import Function
from ..objectives import Quasiconvex
from ..problem import Problem
from ..sets import Box, Polyhedron, Set, Sublevel
from ..sets.convert import as_set
from ..solution import Status
from ..solve import solve


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    **unused: Any,
) -> Any:
    """Minimise a quasiconvex, JAX-traceable function: `minimize(fun, x0, method=fp.scipy_method)`.

    Nonlinear constraints must describe a convex set, so equalities must be affine. `jac` and `hess`
    are not used, as JAX supplies them. The result's `solution` is the full `Solution`.
    """
    from scipy import optimize

    if callback is not None:
        raise ValueError(
            "scipy_method runs as one compiled loop, so it takes no callback. Use fp.solve with history."
        )
    if unknown := set(unused) - {"jac", "hess", "hessp", "disp"}:
        raise TypeError(
            f"scipy_method has no option {', '.join(sorted(unknown))}. Its options are tol and maxiter."
        )
    x0 = np.asarray(x0, float)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    sets = [member for i, given in enumerate(listed) for member in _sets(f"constraints[{i}]", given, x0)]
    if bounds is not None and not isinstance(bounds, optimize.Bounds):
        bounds = Box(
            [-np.inf if low is None else low for low, _ in bounds],
            [np.inf if high is None else high for _, high in bounds],
        )
    # With jac=True SciPy wraps `fun` in a cache that cannot be traced.
    with_gradient = type(fun).__name__ == "MemoizeJac"
    function = (lambda x: fun.fun(x, *args)[0]) if with_gradient else (lambda x: fun(x, *args))  # type: ignore[attr-defined]
    solution = solve(Problem(Quasiconvex(function), sets, bounds), x0, tol=tol, max_steps=maxiter)
    status = Status(int(solution.status))
    return optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        success=status == Status.OPTIMAL,
        status=status,
        message=solution.message,
        nit=int(solution.steps),
        maxcv=float(solution.violation),
        solution=solution,
    )


def _sets(name: str, given: Any, x0: np.ndarray) -> Sequence[Set]:
    from scipy import optimize

    if isinstance(given, dict):
        if given.get("type") not in ("eq", "ineq"):
            raise ValueError(f"{name} must have type 'eq' or 'ineq', got {given.get('type')!r}.")
        function = lambda x: given["fun"](x, *given.get("args", ()))
        return _between(name, function, 0.0, 0.0 if given["type"] == "eq" else np.inf, x0)
    if isinstance(given, optimize.NonlinearConstraint):
        return _between(name, given.fun, given.lb, given.ub, x0)
    return [as_set(name, given)]


def _between(
    name: str, function: Callable[..., Any], lower: Any, upper: Any, x0: np.ndarray
) -> Sequence[Set]:
    origin = jnp.zeros(x0.shape)
    layout, flat = flatten_point("x0", origin)
    traced = Function(name, function, "vector").traced(layout, flat.dtype)
    if traced.facts.affine:
        constant = np.asarray(traced(origin))
        return [Polyhedron(np.asarray(jax.jacfwd(traced)(origin)), lower - constant, upper - constant)]
    if np.any(np.equal(lower, upper)):
        raise ValueError(
            f"{name} is a nonlinear equality, which is not a convex set. Relax it to an inequality."
        )
    sides = [
        (lambda x: traced(x), np.asarray(upper, float)),
        (lambda x: -traced(x), -np.asarray(lower, float)),
    ]
    return [Sublevel(side, level) for side, level in sides if np.isfinite(level).any()]
