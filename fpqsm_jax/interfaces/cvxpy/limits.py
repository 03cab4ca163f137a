"""A model's constraints and implicit domains as convex pieces."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..._core.arrays import Array, Operand
from ..._core.patterns import library
from .atoms import RULES, kind
from .branches import Core, Fraction, Length, Pencil, core_of, is_worst_of, nearer_by, peeled
from .monotone import threshold
from .scope import Expression, Scope, nodes


class Limit(NamedTuple):
    """lower ≤ expression ≤ upper. The expression is convex, and affine if there is a lower limit."""

    expression: Expression
    lower: Operand = -np.inf
    upper: Operand = np.inf


class Semidefinite(NamedTuple):
    """The symmetric part of an affine matrix has no negative eigenvalue."""

    matrix: Expression


class Contradiction(NamedTuple):
    """No point is feasible if `holds`, which may be traced."""

    holds: Array


Piece = Limit | Semidefinite | Contradiction


def check_covered(problem: cp.Problem, scope: Scope) -> None:
    advice = "Rewrite the model, or use problem.solve(qcp=True)."
    for variable in problem.variables():
        for attribute in ("integer", "boolean"):
            if len(getattr(variable, f"{attribute}_idx")):
                raise NotImplementedError(f"The {attribute} variable {variable} is not covered. {advice}")
    for constraint in problem.constraints:
        if kind(constraint) not in _CONSTRAINTS:
            raise NotImplementedError(f"The constraint {kind(constraint)} is not covered. {advice}")
    for node in nodes(_roots(problem)):
        # CVXPY finds these by recursion and keeps them, so asking from the leaves up saves the stack.
        node.is_nonneg(), node.is_nonpos(), node.is_convex(), node.is_concave()
        if node.is_complex():
            raise NotImplementedError(
                f"The complex expression {node!s:.80} is not covered. Model its real and imaginary parts."
            )
        if node.args and not scope.is_fixed(node):
            if kind(node) not in RULES:
                raise NotImplementedError(f"The atom {kind(node)} is not covered. {advice}")
            if any(
                isinstance(item, cp.Expression) and scope.reads_data(item) for item in node.get_data() or ()
            ):
                raise NotImplementedError(f"A Parameter that shapes the atom {kind(node)} cannot be data.")


def _roots(problem: cp.Problem) -> list[Expression]:
    return [problem.objective.expr, *(side for constraint in problem.constraints for side in constraint.args)]


def feasible_set(problem: cp.Problem, scope: Scope) -> tuple[list[Piece], list[cp.Constraint]]:
    """The pieces, and the atoms' domains that were left out because they are not convex."""
    pieces = [piece for constraint in problem.constraints for piece in _pieces(constraint, scope)]
    left_out = []
    for node in nodes(_roots(problem)):
        if isinstance(node, cp.Variable):
            pieces += _attributes(node, scope)
        elif not node.is_constant():
            for condition in _domain(node):
                try:
                    pieces += list(_pieces(condition, scope))
                except (cp.error.DQCPError, NotImplementedError):
                    left_out.append(condition)
    return pieces, left_out


def _attributes(variable: cp.Variable, scope: Scope) -> Iterator[Piece]:
    for condition in variable.domain:
        yield from _pieces(condition, scope)
    attributes = variable.attributes
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        for condition in _symmetry(variable):
            yield from _pieces(condition, scope)
    if attributes["diag"] or variable.sparse_idx is not None:
        room = np.zeros(variable.shape)
        free: Any = (..., *np.diag_indices(variable.shape[-1])) if attributes["diag"] else variable.sparse_idx
        room[free] = np.inf
        yield Limit(variable, -room, room)


def _symmetry(matrix: Expression) -> list[cp.Constraint]:
    if matrix.shape[-1] == 1:
        return []
    return [cp.upper_tri(matrix) == cp.upper_tri(cp.swapaxes(matrix, -1, -2))]


def _domain(atom: Any) -> list[cp.Constraint]:
    """The conditions that an atom adds, less those that already hold."""
    if kind(atom) == "dist_ratio":
        return [nearer_by(atom) >= 0]
    conditions = []
    for condition in atom._domain():
        if kind(condition) == "Equality":  # CVXPY states symmetry as Aᴴ = A, which repeats each row
            matrix = next(a for a in atom.args if any(a is side for side in condition.args))
            conditions += [] if matrix.is_symmetric() else _symmetry(matrix)
        elif kind(condition) == "PSD":
            implied = any(a.is_psd() and a.variables() == condition.variables() for a in atom.args[-1:])
            conditions += [] if implied else [condition]
        elif not condition.expr.is_nonpos():
            conditions.append(condition)
    return conditions


def _pieces(constraint: cp.Constraint, scope: Scope) -> Iterator[Piece]:
    if kind(constraint) not in ("Inequality", "NonPos", "NonNeg") and not constraint.is_dcp():
        raise cp.error.DQCPError(f"The problem is not DQCP: {constraint!s:.200} must have affine arguments.")
    return _CONSTRAINTS[kind(constraint)](constraint, scope)


def _inequality(constraint: Any, scope: Scope) -> Iterator[Piece]:
    small, large = constraint.args
    if large.is_constant():
        return sublevel(small, 1, scope.value(large), scope)
    if small.is_constant():
        return sublevel(large, -1, scope.value(small), scope)
    return sublevel(small - large, 1, np.zeros(()), scope)


def _second_order(cone: Any, scope: Scope) -> Iterator[Piece]:
    radius, vectors = cone.args
    norms = cp.norm(vectors, 2, axis=cone.axis if vectors.ndim == 2 else None)
    yield Limit(norms - radius, upper=0.0)


def _exponential(cone: Any, scope: Scope) -> Iterator[Piece]:
    x, y, z = cone.args
    yield from (Limit(y, 0.0), Limit(z, 0.0), Limit(x + cp.rel_entr(y, z), upper=0.0))


def _power_cone(bases: Sequence[Expression], log_mean: Expression, z: Expression) -> Iterator[Piece]:
    yield from (Limit(base, 0.0) for base in bases)
    yield from (Limit(sign * z - cp.exp(log_mean), upper=0.0) for sign in (1, -1))


def _power_3d(cone: Any, scope: Scope) -> Iterator[Piece]:
    x, y, z = cone.args
    return _power_cone([x, y], cp.multiply(cone.alpha, cp.log(x)) + cp.multiply(1 - cone.alpha, cp.log(y)), z)


def _power_nd(cone: Any, scope: Scope) -> Iterator[Piece]:
    bases, z = cone.args
    return _power_cone([bases], cp.sum(cp.multiply(cone.alpha, cp.log(bases)), axis=cone.axis), z)


_CONSTRAINTS: dict[str, Any] = {
    "Inequality": _inequality,
    "NonPos": lambda constraint, scope: sublevel(constraint.expr, 1, np.zeros(()), scope),
    "NonNeg": lambda constraint, scope: sublevel(constraint.expr, -1, np.zeros(()), scope),
    **dict.fromkeys(("Equality", "Zero"), lambda constraint, scope: iter([Limit(constraint.expr, 0.0, 0.0)])),
    "PSD": lambda constraint, scope: iter([Semidefinite(constraint.expr)]),
    "SOC": _second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power_3d,
    "PowConeND": _power_nd,
}


def sublevel(node: Expression, side: int, level: Operand, scope: Scope) -> Iterator[Piece]:
    """node ≤ level, or node ≥ level if `side` is −1."""
    links, inner_side, rest = peeled(node, side, scope)
    bound = _tightest(inner_side * threshold(links, level, side), rest.shape)
    if is_worst_of(rest, inner_side):
        if kind(rest) in ("max", "min") and rest.axis is not None and not rest.keepdims:
            bound = library(bound).expand_dims(bound, rest.axis)
        for argument in rest.args:
            yield from sublevel(argument, inner_side, inner_side * bound, scope)
    elif rest.is_affine():
        bound = yield from _possible(bound, bound == -np.inf)
        yield Limit(rest, upper=bound) if inner_side > 0 else Limit(rest, -bound)
    else:
        yield from at_most(core_of(rest, inner_side), bound, scope)


def _tightest(bound: Array, shape: tuple[int, ...]) -> Array:
    """The least of the upper bounds that broadcasting puts on each entry of an array of `shape`."""
    xp, full = library(bound), np.broadcast_shapes(np.shape(bound), shape)
    padded = (1,) * (len(full) - len(shape)) + shape
    spread = tuple(axis for axis, size in enumerate(padded) if size != full[axis])
    return xp.min(xp.broadcast_to(bound, full), axis=spread).reshape(shape)


def _possible(bound: Array, impossible: Array) -> Any:
    """Yields the contradiction, and returns the bound without it."""
    xp = library(bound, impossible)
    yield Contradiction(xp.any(impossible))
    return xp.where(impossible, np.inf, bound)


def at_most(core: Core, bound: Array, scope: Scope, slack: Any = 0.0) -> Iterator[Piece]:
    """core ≤ bound in convex form, with `slack` added to the room that is left."""
    xp = library(bound)
    if isinstance(core, Length):
        bound = yield from _possible(bound, bound < 0)
        room = xp.where(np.arange(1, core.vector.size + 1) > bound, 0.0, np.inf).reshape(core.vector.shape)
        yield Limit(core.vector, -room, room)
        return
    nonnegative = isinstance(core, Fraction) and core.top.is_nonneg()
    bound = yield from _possible(bound, bound < 0 if nonnegative else bound == -np.inf)
    if isinstance(core, Fraction) and core.top.is_nonpos():
        bound = xp.where(bound >= 0, np.inf, bound)
    binds = bound != np.inf
    if isinstance(core, Pencil):
        level, weight = (scope.constant(xp.where(binds, *pair)) for pair in ((bound, 1.0), (1.0, 0.0)))
        yield Semidefinite(level * core.bottom - weight * core.top + slack)
    elif core.bottom is None:
        yield Limit(core.top - slack, upper=bound)
    else:
        level = scope.constant(xp.where(binds, bound, 0.0))
        excess = core.top - cp.multiply(level, core.bottom) - slack
        yield Limit(excess, upper=xp.where(binds, 0.0, np.inf))
