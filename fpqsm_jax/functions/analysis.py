"""What can be proved about a function by reading its code, so that users declare nothing."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from .code import Code, Operation, inner_jaxprs

_MOVES = {
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "cumsum", "pad",
    "reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack",
    "add", "add_any",
}  # fmt: skip
_INDEXING = {"gather", "dynamic_slice"}
_SMOOTH = _MOVES | _INDEXING | {
    "atan", "cos", "cosh", "cumprod", "div", "dot_general", "erf", "exp", "exp2", "expm1", "integer_pow",
    "log", "log1p", "logistic", "mul", "neg", "reduce_prod", "sin", "sinh", "square", "sub", "tanh",
}  # fmt: skip
_NEVER_NEGATIVE = {"abs", "cosh", "exp", "exp2", "logistic", "rsqrt", "sqrt", "square"}
_KEEPS_SIGN = _MOVES | {"div", "dot_general", "min", "mul", "pow", "reduce_max", "reduce_min", "reduce_prod"}
_COLLECTIVES = (
    "all_gather",
    "all_to_all",
    "axis_index",
    "pmax",
    "pmin",
    "ppermute",
    "psum",
    "reduce_scatter",
)


class Facts(NamedTuple):
    affine: bool
    smooth: bool  # no kink, root or branch
    nonnegative: bool
    branches: bool  # a `where` may hide a NaN
    varying: frozenset[int]  # the slots that depend on the argument


def keeps_affine(operation: Operation, varies: list[bool]) -> bool:
    name = operation.primitive.name
    if name == "convert_element_type":
        return operation.params["new_dtype"].kind == "f"
    if name in ("mul", "dot_general"):
        return sum(varies) == 1
    if name in _INDEXING or name == "div":
        return not any(varies[1:])
    if name == "select_n":
        return not varies[0]
    if name in ("scatter", "scatter-add", "scatter-sub"):
        return not varies[1]
    if name == "dynamic_update_slice":
        return not any(varies[2:])
    if name == "integer_pow":
        return operation.params["y"] == 1
    return name in _MOVES or name in ("neg", "sub")


def _sums_squares(operation: Operation) -> bool:
    """For an operation on one value twice: whether it is x @ x of a vector."""
    is_dot = operation.primitive.name == "dot_general"
    return is_dot and operation.params["dimension_numbers"] == (((0,), (0,)), ((), ())) and operation.scalar


def _is_nonnegative(operation: Operation, known: list[bool]) -> bool:
    name = operation.primitive.name
    if name == "integer_pow":
        return operation.params["y"] % 2 == 0 or known[0]
    if len(set(operation.inputs)) == 1 and (name == "mul" or _sums_squares(operation)):
        return True
    return name in _NEVER_NEGATIVE or (name == "max" and any(known)) or (name in _KEEPS_SIGN and all(known))


def _names(params: dict) -> Iterator[str]:
    for jaxpr in inner_jaxprs(params):
        for eqn in jaxpr.eqns:
            yield eqn.primitive.name
            yield from _names(eqn.params)


@functools.lru_cache(maxsize=256)
def communicates(code: Code) -> bool:
    """Whether it uses a mesh's axis, as `psum` does."""
    names = (name for op in code.operations for name in (op.primitive.name, *_names(op.params)))
    return any(name.startswith(_COLLECTIVES) for name in names)


@functools.lru_cache(maxsize=256)
def facts(code: Code) -> Facts:
    varying, nonnegative = {0}, set(code.nonnegative)
    affine, smooth, branches = True, True, False
    for operation in code.operations:
        name, varies = operation.primitive.name, [slot in varying for slot in operation.inputs]
        if _is_nonnegative(operation, [slot in nonnegative for slot in operation.inputs]):
            nonnegative.update(operation.outputs)
        branches |= not {"select_n", "cond"}.isdisjoint([name, *_names(operation.params)])
        if any(varies):
            varying.update(operation.outputs)
            affine &= keeps_affine(operation, varies)
            smooth &= name in _SMOOTH
    return Facts(affine, smooth, code.results[0] in nonnegative, branches, frozenset(varying))
