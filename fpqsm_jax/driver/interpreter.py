"""Running a whole jaxpr on NumPy: several times slower than compiled code, but with nothing to compile."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .._core import factorising
from .._core.internals import RULED_CALLS, loop_counts
from ..functions import host
from ..functions.code import Operation
from ..functions.tracing import flattened

Values = Sequence[np.ndarray]


@np.errstate(all="ignore")
def interpreted(closed: Any, inputs: Values) -> list[np.ndarray]:
    code, arrays = flattened(closed)

    def apply(operation: Operation, *given: np.ndarray) -> Any:
        rule = _RULES.get(operation.primitive.name)
        results = rule(given, avals=operation.avals, **operation.params) if rule else NotImplemented
        if results is NotImplemented:
            results = host.evaluate(operation, given, [code.dtypes[slot] for slot in operation.inputs])
        return results if operation.primitive.multiple_results else results[0]

    values = code.run(arrays, inputs, apply)
    return [np.asarray(values[slot]) for slot in code.results]


def _while(
    given: Values, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int, **_: Any
) -> Any:
    """Under `vmap` the test has an entry for each lane, and lanes that have ended keep their values."""
    tested, used = given[:cond_nconsts], given[cond_nconsts : cond_nconsts + body_nconsts]
    carry = given[cond_nconsts + body_nconsts :]
    while (going := interpreted(cond_jaxpr, [*tested, *carry])[0]).any():
        lanes = lambda value: going.reshape(going.shape + (1,) * (value.ndim - going.ndim))
        stepped = interpreted(body_jaxpr, [*used, *carry])
        carry = stepped if going.all() else [np.where(lanes(a), a, b) for a, b in zip(stepped, carry)]
    return carry


def _scan(given: Values, avals: Any, jaxpr: Any, length: int, reverse: bool, **_: Any) -> Any:
    fixed, carried = loop_counts(jaxpr, given, avals)
    carry, stacks = given[fixed : fixed + carried], [np.empty(a.shape, a.dtype) for a in avals[carried:]]
    for k in range(length)[:: -1 if reverse else 1]:
        results = interpreted(
            jaxpr, [*given[:fixed], *carry, *(each[k, ...] for each in given[fixed + carried :])]
        )
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:]):
            stack[k] = result
    return [*carry, *stacks]


def _linear_solve(given: Values, const_lengths: Any, jaxprs: Any, **_: Any) -> Any:
    start = const_lengths.matvec + const_lengths.vecmat
    return interpreted(
        jaxprs.solve, [*given[start : start + const_lengths.solve], *given[sum(const_lengths) :]]
    )


def _each_matrix(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> list[np.ndarray]:
    result = np.empty_like(stacks[-1])
    for lane in np.ndindex(result.shape[:-2]):
        result[lane] = function(*(stack[lane] for stack in stacks))
    return [result]


def _cholesky(given: Values, **_: Any) -> Any:
    return _each_matrix(lambda matrix: np.asarray(factorising.cholesky(matrix.T)), *given)


def _triangular_solve(
    given: Values, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Any:
    solve = scipy.linalg.get_blas_funcs("trsm", given)
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    is_real = given[0].dtype.kind == "f"
    return _each_matrix(lambda a, b: solve(1, a, b, **options), *given) if is_real else NotImplemented


def _places(numbers: Sequence[Any], index: np.ndarray, operand: np.ndarray, window: Sequence[int]) -> Any:
    """NumPy's index for a gather or a scatter of this shape, if that indexes adjacent axes and no others."""
    kept, collapsed, mapped, *batched = map(tuple, numbers)
    if any(batched) or not index.size or not mapped == collapsed == tuple(range(mapped[0], mapped[-1] + 1)):
        return None
    first, last, shape = mapped[0], mapped[-1] + 1, operand.shape
    is_inside = ((index >= 0) & (index < shape[first:last])).all()
    is_whole = tuple(window) == (*shape[:first], *index.shape[:-1], *shape[last:])
    is_in_order = kept == (*range(first), *range(first + index.ndim - 1, len(window)))
    return (
        (*[slice(None)] * first, *np.moveaxis(index, -1, 0))
        if is_inside and is_whole and is_in_order
        else None
    )


def _gather(given: Values, avals: Any, dimension_numbers: Any, **_: Any) -> Any:
    places = _places(dimension_numbers, given[1], given[0], avals[0].shape)
    return NotImplemented if places is None else [np.asarray(given[0][places])]


def _scatter_add(given: Values, dimension_numbers: Any, **_: Any) -> Any:
    operand, index, updates = given
    if (places := _places(dimension_numbers, index, operand, updates.shape)) is None:
        return NotImplemented
    np.add.at(total := operand.copy(), places, updates)
    return [total]


def _platform_index(_: Values, platforms: Any, **__: Any) -> Any:
    return [np.int32(next(k for k, names in enumerate(platforms) if names is None or "cpu" in names))]


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(RULED_CALLS, lambda given, call_jaxpr, **_: interpreted(call_jaxpr, given)),
    "cholesky": _cholesky,
    "cond": lambda given, branches, **_: interpreted(branches[int(given[0])], given[1:]),
    "custom_linear_solve": _linear_solve,
    "custom_vmap_call": lambda given, call, **_: interpreted(call, given),
    "gather": _gather,
    "optimization_barrier": lambda given, **_: given,
    "platform_index": _platform_index,
    "rem": lambda given, **_: [np.fmod(*given)] if np.all(given[1]) else NotImplemented,
    "scan": _scan,
    "scatter-add": _scatter_add,
    "triangular_solve": _triangular_solve,
    "while": _while,
}
