"""The default method as a `method` for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.compiling import compiled
from .._core.layout import flatten_point
from .._core.settings import standard_promotion
from ..functions import Function
from ..functions.function import UntraceableError
from ..functions.influence import affine_entries
from ..methods.base import working_dtype
from ..objectives import Quasiconvex
from ..problem import Problem
from ..sets import Box, Polyhedron, Set, Sublevel
from ..sets.convert import as_set
from ..solution import Solution, Status
from ..solve import solve

_STOPPED = 99  # SciPy's status for a run that its callback ended


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    *,
    jac: Any = None,
    disp: bool = False,
    **unused: Any,
) -> Any:
    """Minimise a quasiconvex function: `minimize(fun, x0, method=fp.scipy_method)`.

    Nonlinear constraints must describe a convex set, so equalities must be affine. Functions must be
    traceable by JAX, except an objective that has a `jac`. `callback` is given each iterate once the run
    has ended, and may raise `StopIteration` to take that one. The result's `solution` is the full `Solution`.
    """
    from scipy import optimize

    if unknown := sorted(set(unused) - {"hess", "hessp"}):
        message = f"Unknown solver options: {', '.join(unknown)}. scipy_method has tol, maxiter and disp."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    x0 = np.asarray(x0, float)
    listed = () if constraints is None else constraints
    listed = listed if isinstance(listed, list | tuple | np.ndarray) else [listed]
    sets = [member for i, given in enumerate(listed) for member in _sets(f"constraints[{i}]", given, x0)]
    if bounds is not None and not isinstance(bounds, optimize.Bounds):
        bounds = Box(
            [-np.inf if low is None else low for low, _ in bounds],
            [np.inf if high is None else high for _, high in bounds],
        )
    options: dict[str, Any] = {"tol": tol, "max_steps": maxiter, "history": callback is not None}
    # With jac=True SciPy wraps `fun` in a cache that cannot be traced.
    with_gradient = type(fun).__name__ == "MemoizeJac"
    function = (lambda x: fun.fun(x, *args)[0]) if with_gradient else (lambda x: fun(x, *args))  # type: ignore[attr-defined]
    try:
        solution = solve(Problem(Quasiconvex(function), sets, bounds), x0, **options)
    except UntraceableError as error:
        if not callable(jac):
            raise UntraceableError(
                "fun cannot be traced by JAX. Write it with jax.numpy, or pass jac."
            ) from error
        black_box = Quasiconvex(function, lambda x: np.asarray(jac(x, *args)))
        solution = solve(Problem(black_box, sets, bounds), x0, compiled=False, **options)
    status = Status(int(solution.status))
    result = optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        success=status == Status.OPTIMAL,
        status=status,
        message=solution.message,
        nit=int(solution.steps),
        maxcv=float(solution.violation),
        solution=solution,
    )
    if callback is not None and (stopped := _called_back(callback, solution)):
        result.update(stopped, success=False, status=_STOPPED, message="`callback` raised `StopIteration`.")
    if disp:
        print(f"{result.message}\n  value {result.fun:.9g} after {result.nit} steps")
    return result


def _called_back(callback: Callable[..., Any], solution: Solution) -> Any:
    """The iterate at which `callback` asks to stop, if there is one."""
    from scipy import optimize

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in function need not have a signature
        wants_result = False
    history = jax.tree.map(np.array, solution.history)
    for step, x, value, violation in zip(history.step, history.x, history.value, history.violation):
        iterate = optimize.OptimizeResult(x=x, fun=float(value), nit=int(step), maxcv=float(violation))
        try:
            callback(intermediate_result=iterate) if wants_result else callback(x.copy())
        except StopIteration:
            return iterate
    return None


def _sets(name: str, given: Any, x0: np.ndarray) -> Sequence[Set]:
    from scipy import optimize

    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name} must have type 'eq' or 'ineq', got {given.get('type')!r}.")
        if not callable(given.get("fun")):
            raise ValueError(f"{name} must have a function under 'fun', got {given.get('fun')!r:.80}.")
        function = lambda x: given["fun"](x, *given.get("args", ()))
        return _between(name, function, 0.0, 0.0 if kind == "eq" else np.inf, x0)
    if isinstance(given, optimize.NonlinearConstraint):
        return _between(name, given.fun, given.lb, given.ub, x0)
    return [as_set(name, given)]


@standard_promotion
def _between(
    name: str, function: Callable[..., Any], lower: Any, upper: Any, x0: np.ndarray
) -> Sequence[Set]:
    """The affine rows as a polyhedron, and each side of the others as a sublevel set."""
    origin = jnp.zeros(x0.shape, working_dtype(x0))
    traced = Function(name, function, "vector").traced(flatten_point("x0", x0)[0], origin.dtype)
    if not {np.shape(lower), np.shape(upper)} <= {(), (1,), traced.shape}:
        raise ValueError(
            f"{name} has limits of shapes {np.shape(lower)} and {np.shape(upper)}, but its function returns "
            f"{traced.shape[0]} values. Give one limit, or one for each."
        )
    lower, upper = (np.broadcast_to(np.asarray(limit, float), traced.shape) for limit in (lower, upper))
    affine, sets = affine_entries(traced.code, x0.shape, traced.arrays), list[Set]()
    if (curved := np.flatnonzero(~affine & (lower == upper))).size:
        raise ValueError(
            f"{name} is a nonlinear equality in row {curved[0]}, which is not a convex set. "
            "Relax it to an inequality."
        )
    if affine.any():
        constant, matrix = (np.asarray(part)[affine] for part in _value_and_jacobian(traced, origin))
        sets.append(Polyhedron(matrix, lower[affine] - constant, upper[affine] - constant))
    for sign, level in (1, upper), (-1, -lower):
        if (rows := np.flatnonzero(~affine & (level != np.inf))).size:
            sets.append(Sublevel(_rows_of(traced, rows, sign), level[rows]))
    return sets


@compiled()
def _value_and_jacobian(function: Any, x: Any) -> tuple[Any, Any]:
    return function(x), jax.jacfwd(function)(x)


def _rows_of(function: Any, rows: np.ndarray, sign: int) -> Callable[..., Any]:
    chosen = function if len(rows) == function.shape[0] else lambda x: function(x)[rows]
    return (lambda x: chosen(x)) if sign > 0 else (lambda x: -chosen(x))
