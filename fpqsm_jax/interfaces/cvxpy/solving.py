"""`solve_cvxpy`: peel the objective, solve what is left, and write the result into the model."""

import inspect
import warnings
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpy.reductions.solution import Solution
from scipy import sparse

from ..._core.arrays import Array
from ...solve import solve
from .assembly import as_fraction
from .branches import Fraction, concave_factors, objective_branches, peeled
from .levels import descend
from .limits import Piece, check_covered, feasible_set, sublevel
from .monotone import NEGATE, applied, limit, power
from .outcomes import ANY_POINT, ROUNDING, Outcome, Solver, evaluated
from .scope import Expression, Scope

_OPTIONS = list(inspect.signature(solve).parameters)[2:]
_AGREE = 1e-7  # relative; two values this near differ only by the solver's own error


def solve_in_place(problem: cp.Problem, options: dict[str, Any]) -> Any:
    options = {name: value for name, value in options.items() if name != "qcp"}
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"solve_cvxpy has no option {unknown[0]!r}. It takes those of solve: {_OPTIONS}.")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"The Parameter {parameter} has no value. Set it before solving.")
    if not problem.variables():
        return problem.solve()  # CVXPY only evaluates such a model
    scope, side = Scope(problem.variables()), -1 if isinstance(problem.objective, cp.Maximize) else 1
    check_covered(problem, scope)
    pieces, left_out = feasible_set(problem, scope)
    solver = Solver(options)
    with jax.enable_x64(True):
        outcome = _optimise(problem.objective.expr, side, pieces, scope, solver)
    _write(problem, _within(left_out, outcome, scope), side, scope)
    return problem.value


def _optimise(objective: Expression, side: int, pieces: list[Piece], scope: Scope, solver: Solver) -> Outcome:
    """The outcome, with the value in the model's own sign."""
    links, inner_side, rest = peeled(objective, side, scope)
    if factors := concave_factors(
        rest, inner_side
    ):  # its root is concave, so that a ray can prove it unbounded
        links = [*links, *([NEGATE] if inner_side > 0 else []), power(2)]
        inner_side, rest = -1, cp.geo_mean(cp.hstack([cp.vec(factor, "F") for factor in factors]))
    found = objective_branches(rest, inner_side, scope)
    fractions = [fraction for branch in found if (fraction := as_fraction(branch, scope)) is not None]
    if len(fractions) == len(found) and _share_levels(fractions):
        outcome = solver.minimise(fractions, pieces, scope)
    else:
        outcome = descend(found, inner_side, pieces, scope, solver)

    def reaching(level: float) -> Outcome:
        cuts = sublevel(objective, side, np.float64(level), scope)
        return solver.minimise(ANY_POINT, [*pieces, *cuts], scope)

    if outcome.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
        end = limit(links, inner_side)
        if not np.isfinite(end):
            return outcome
        # The peeled functions level off, as 1/x does, so any point near enough to their limit is optimal.
        near = reaching(end + side * solver.tol * max(abs(end), 1.0))
        if near.status in cp.settings.INF_OR_UNB:
            return Outcome(cp.SOLVER_ERROR, message=f"No point was found near the objective's limit, {end}.")
        sure = outcome.status == cp.UNBOUNDED or near.status != cp.OPTIMAL
        return near._replace(status=near.status if sure else cp.OPTIMAL_INACCURATE, value=end)
    if outcome.status not in cp.settings.SOLUTION_PRESENT:
        return outcome
    inner = inner_side * np.float64(outcome.value)
    value, at_x = (applied(links, inner, error).item() for error in (outcome.error, 0.0))
    if outcome.status == cp.USER_LIMIT:
        return outcome._replace(value=at_x)
    if side * value == -np.inf:  # a pole within the error, as of log x at 0
        return Outcome(cp.UNBOUNDED_INACCURATE)
    if any(link.step for link in links) and side * value < side * evaluated(objective, outcome, scope).item():
        # A jump lies within the error, and x is on its worse side. Ask whether any point is on the other.
        beyond = reaching(value + side * ROUNDING * abs(value))
        if beyond.status == cp.OPTIMAL:
            return outcome._replace(x=beyond.x, value=value)
        status = outcome.status if beyond.status == cp.INFEASIBLE else cp.OPTIMAL_INACCURATE
        return outcome._replace(status=status, value=at_x)
    return outcome._replace(value=value)


def _share_levels(fractions: list[Fraction]) -> bool:
    """top − level·bottom is not convex for a convex bottom and a level that another branch made positive."""
    bends_up = any(bottom is not None and not bottom.is_concave() for _, bottom, _ in fractions)
    return len(fractions) == 1 or not bends_up or all(fraction.top.is_nonpos() for fraction in fractions)


def _within(conditions: list[cp.Constraint], outcome: Outcome, scope: Scope) -> Outcome:
    """An answer found without some conditions stands only if it meets them."""
    if not conditions or outcome.status in (cp.INFEASIBLE, cp.SOLVER_ERROR):
        return outcome
    if outcome.x is not None:
        scope.fill(outcome.x)
        conditions = [c for c in conditions if not np.all(c.violation() <= outcome.error)]
    if not conditions:
        return outcome
    message = f"The optimum needs an atom's domain, {conditions[0]!s:.200}, which is not a convex constraint."
    return Outcome(cp.SOLVER_ERROR, message=message)


def _write(problem: cp.Problem, outcome: Outcome, side: int, scope: Scope) -> None:
    problem._clear_solution()
    if outcome.status == cp.SOLVER_ERROR:
        problem._status = cp.SOLVER_ERROR
        raise cp.SolverError(outcome.message)
    if outcome.x is None:
        worst = outcome.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
        problem.unpack(Solution(outcome.status, side * (np.inf if worst else -np.inf), {}, {}, {}))
    else:
        values = {v.id: _tidy(v, outcome.x[name]) for name, v in scope.variables.items()}
        with np.errstate(all="ignore"):
            problem.unpack(Solution(outcome.status, outcome.value, values, {}, {}))
        # CVXPY evaluates the objective at x, which rounding can put on the wrong side of a jump or an edge.
        if outcome.status != cp.USER_LIMIT and not abs(problem.value - outcome.value) <= _AGREE * abs(
            outcome.value
        ):
            problem._value = outcome.value
    if outcome.status in cp.settings.INACCURATE:
        warnings.warn(f"Solution may be inaccurate: the status is {outcome.status}.", stacklevel=4)


def _tidy(variable: cp.Variable, value: Array) -> Any:
    if variable.attributes["diag"] and variable.ndim == 2:
        return sparse.diags_array(np.diagonal(value))  # as CVXPY gives it
    symmetric = any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    return (value + np.swapaxes(value, -1, -2)) / 2 if symmetric else np.asarray(value)
