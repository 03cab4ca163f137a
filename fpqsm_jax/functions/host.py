"""JAX's primitives on NumPy arrays, so that a first call compiles nothing. Others go to JAX one by one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .._core.arrays import Array

_SAME_NAME = (
    "abs add ceil conj cos cosh exp exp2 expm1 floor imag log log1p real sign sin sinh sqrt square tanh"
)
_RENAMED: dict[str, Callable[..., Any]] = {
    "add_any": np.add, "and": np.bitwise_and, "eq": np.equal, "ge": np.greater_equal, "gt": np.greater,
    "is_finite": np.isfinite, "le": np.less_equal, "lt": np.less, "max": np.maximum, "min": np.minimum,
    "mul": np.multiply, "ne": np.not_equal, "neg": np.negative, "not": np.invert, "or": np.bitwise_or,
    "pow": np.power, "sub": np.subtract, "copy": np.asarray, "stop_gradient": np.asarray,
    "rsqrt": lambda a: 1 / np.sqrt(a), "complex": lambda a, b: a + 1j * b,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}  # fmt: skip
_REDUCTIONS = {
    "sum": np.add, "max": np.maximum, "min": np.minimum, "prod": np.multiply,
    "and": np.logical_and, "or": np.logical_or,
}  # fmt: skip


def _without_options(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *inputs, **_: function(*inputs)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, *, axes, **_: ufunc.reduce(a, tuple(axes))


def _running(ufunc: np.ufunc) -> Callable[..., Any]:
    def accumulate(a: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        flip = (lambda v: np.flip(v, axis)) if reverse else (lambda v: v)
        return flip(ufunc.accumulate(flip(a), axis))

    return accumulate


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _pad(a: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> Any:
    if any(min(sides) < 0 for sides in padding_config):
        return NotImplemented
    inner = [max(0, size + (size - 1) * gap) for size, (_, _, gap) in zip(a.shape, padding_config)]
    padded = np.full([size + low + high for size, (low, high, _) in zip(inner, padding_config)], fill)
    padded[tuple(slice(low, low + size, gap + 1) for size, (low, _, gap) in zip(inner, padding_config))] = a
    return padded


def as_stacked_rows(
    shape: Sequence[int], contracted: Sequence[int], batch: Sequence[int]
) -> tuple[list, tuple]:
    """The order of axes and the shape (batch, free, contracted) that make a product one of matrices."""
    free = [axis for axis in range(len(shape)) if axis not in (*contracted, *batch)]
    sizes = tuple(int(np.prod([shape[axis] for axis in axes])) for axes in (batch, free, contracted))
    return [*batch, *free, *contracted], sizes


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    stacked, shapes = [], []
    for side, contracted, batch in zip((a, b), *dimension_numbers):
        order, sizes = as_stacked_rows(side.shape, contracted, batch)
        stacked.append(side.transpose(order).reshape(sizes))
        shapes.append([side.shape[axis] for axis in order[: side.ndim - len(contracted)]])
    return (stacked[0] @ stacked[1].mT).reshape(shapes[0] + shapes[1][len(batch) :])


def _convert(a: np.ndarray, *, new_dtype: Any, **_: Any) -> np.ndarray:
    """Numbers keep the precision they have, so that float32 code can be run in float64."""
    kind = np.dtype(new_dtype).kind
    return (
        np.result_type(a.dtype, new_dtype).type(1) * a
        if kind in "fc" and a.dtype.kind != "c"
        else a.astype(new_dtype)
    )


def _top_k(a: np.ndarray, *, k: int, axis: int = -1, **_: Any) -> list[np.ndarray]:
    order = np.take(np.argsort(-a, axis, kind="stable"), np.arange(k), axis)
    return [np.take_along_axis(a, order, axis), order.astype(np.int32)]


def _dynamic_slice(a: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    clipped = [np.clip(start, 0, size - length) for start, size, length in zip(starts, a.shape, slice_sizes)]
    return a[tuple(slice(start, start + length) for start, length in zip(clipped, slice_sizes))]


def _gather(a: np.ndarray, index: np.ndarray, *, dimension_numbers: Any, slice_sizes: Any, **_: Any) -> Any:
    """Whole rows by their leading indices, which is what `a[i]` and `a[i, j]` become."""
    count, rest = index.shape[-1], a.shape[index.shape[-1] :]
    leading, trailing = tuple(range(count)), tuple(range(index.ndim - 1, index.ndim - 1 + len(rest)))
    is_plain = (
        tuple(dimension_numbers) == (trailing, leading, leading, (), ())
        and tuple(slice_sizes[count:]) == rest
    )
    inside = is_plain and ((index >= 0) & (index < a.shape[:count])).all()
    return a[tuple(np.moveaxis(index, -1, 0))] if inside else NotImplemented


def _eigh(a: np.ndarray, *, lower: bool, subset_by_index: Any = None, **_: Any) -> Any:
    usable = subset_by_index is None and np.isfinite(a).all()
    return list(np.linalg.eigh(a, "L" if lower else "U")[::-1]) if usable else NotImplemented


_ON_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _without_options(getattr(np, name)) for name in _SAME_NAME.split()},
    **{name: _without_options(function) for name, function in _RENAMED.items()},
    **{f"reduce_{name}": _reduction(ufunc) for name, ufunc in _REDUCTIONS.items()},
    **{f"cum{name}": _running(ufunc) for name, ufunc in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "div": lambda a, b: a / b if a.dtype.kind in "fc" else NotImplemented,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "eigh": _eigh,
    "integer_pow": lambda a, *, y: a**y,
    "iota": lambda *, dtype, shape, dimension, **_: np.indices(shape, dtype)[dimension],
    "pad": _pad,
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "slice": lambda a, *, start_indices, limit_indices, strides: a[
        tuple(map(slice, start_indices, limit_indices, strides or (1,) * a.ndim))
    ],
    "sort": lambda *arrays, dimension, **_: (
        [np.sort(*arrays, dimension)] if len(arrays) == 1 else NotImplemented
    ),
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: np.squeeze(a, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "gather": _gather,
    "top_k": _top_k,
    "transpose": lambda a, *, permutation: a.transpose(permutation),
}


def body_of(operation: Any) -> Any:
    """The closed jaxpr that a call carries out, or None if the operation is no call."""
    name = operation.primitive.name
    key = "call_jaxpr" if name.startswith("custom_") or name == "closed_call" else "jaxpr"
    return (
        operation.params.get(key)
        if name in ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")
        else None
    )


def through(closed: Any, inputs: Sequence[Any], apply: Callable[[Any, list[Any]], list[Any]]) -> list[Any]:
    """The results of a jaxpr, where `apply(equation, inputs)` gives each equation's."""
    values = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *inputs]))
    literal = lambda v: np.asarray(v.val, v.aval.dtype)
    read = lambda v: literal(v) if isinstance(v, core.Literal) else values[v]
    for equation in closed.jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, list(map(read, equation.invars)))))
    return list(map(read, closed.jaxpr.outvars))


def evaluate(operation: Any, inputs: Sequence[Array], dtypes: Sequence[Any] | None = None) -> list[Array]:
    """The results of an operation or equation; on the host unless an input is traced.

    `dtypes` are the inputs' as traced, which JAX insists on.
    """
    primitive, params = operation.primitive, operation.params
    dtypes = dtypes or [variable.aval.dtype for variable in getattr(operation, "invars", ())]
    bind = lambda inputs: primitive.bind(*inputs, **primitive.get_bind_params(params))
    listed = lambda results: list(results) if primitive.multiple_results else [results]
    if any(isinstance(value, jax.Array) for value in inputs):
        return listed(
            bind([v if isinstance(v, jax.Array) else np.asarray(v, d) for v, d in zip(inputs, dtypes)])
        )
    if primitive.name == "cond":
        return through(params["branches"][int(inputs[0])], inputs[1:], evaluate)
    if (body := body_of(operation)) is not None:
        return through(body, inputs, evaluate)
    results = _ON_NUMPY.get(primitive.name, lambda *_, **__: NotImplemented)(
        *map(np.asarray, inputs), **params
    )
    if results is NotImplemented:
        with jax.core.eval_context():
            results = bind(
                [np.asarray(v, d) if isinstance(d, np.dtype) else v for v, d in zip(inputs, dtypes)]
            )
    is_key = lambda value: jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return [value if is_key(value) else np.asarray(value) for value in listed(results)]
