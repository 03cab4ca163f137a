"""Each primitive on arrays that have the lanes last. A rule that gives None leaves the case to `vmap`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array

# LLVM unrolls a sum of so many terms, and only then vectorises it across the lanes.
_UNROLLED = 14
_MOST_PARTS = 4  # of such sums in a longer one; each is code to compile

_ELEMENTWISE = (
    "abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy div eq exp expm1 floor "
    "ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n "
    "shift_left shift_right_arithmetic shift_right_logical sign sqrt square stop_gradient sub tanh xor"
)
_SAME_AXES = "argmax argmin cummax cummin cumsum rev split squeeze"  # they count axes from the front
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


class Value(NamedTuple):
    array: Any
    varies: bool  # among the lanes, which are then its last axis
    cost: int = 0  # operations that XLA would repeat in a kernel that reads it

    def spread(self, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
        """With an entry for each lane, and broadcast to `shape`."""
        rank = np.ndim(self.array) - self.varies
        shape = np.shape(self.array)[:rank] if shape is None else shape
        if self.varies and self.array.shape[:-1] == shape:
            return self.array
        return lax.broadcast_in_dim(self.array, (*shape, lanes), (*range(rank), *[len(shape)] * self.varies))


def bind(eqn: Any, *inputs: Any, **changed: Any) -> list[Array]:
    primitive = eqn.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params({**eqn.params, **changed}))
    return result if primitive.multiple_results else [result]


def _shape(eqn: Any) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape


def _elementwise(eqn: Any, lanes: int, *inputs: Value) -> Array | None:
    if eqn.primitive.name == "bitcast_convert_type" and eqn.invars[0].aval.shape != _shape(eqn):
        return None
    return bind(eqn, *(value.spread(lanes, _shape(eqn)) for value in inputs))[0]


def _same_axes(eqn: Any, lanes: int, *inputs: Value) -> Any:
    results = bind(eqn, *(value.spread(lanes) for value in inputs))
    return results if eqn.primitive.multiple_results else results[0]


def _sum(terms: Array, axes: tuple[int, ...]) -> Array:
    """Spelt so that XLA cannot hand it to a library, which would first store all the terms."""
    return lax.reduce(terms, np.zeros((), terms.dtype), lambda total, term: total - -term, axes)


def _folded(
    terms: Array, axis: int, reduce: Callable[[Array], Array], combine: Callable[..., Array]
) -> Array:
    """`reduce(terms)` along `axis`, in runs that are short enough to unroll."""
    count, part = terms.shape[axis], lambda start, end: lax.slice_in_dim(terms, start, end, axis=axis)
    again = lambda terms: _folded(terms, axis, reduce, combine)
    if count <= _UNROLLED:
        return reduce(terms)
    if count <= _MOST_PARTS * _UNROLLED:
        return combine(reduce(part(0, _UNROLLED)), again(part(_UNROLLED, count)))
    whole = count - count % _UNROLLED
    runs = part(0, whole).reshape(*terms.shape[:axis], _UNROLLED, -1, *terms.shape[axis + 1 :])
    total = again(lax.optimization_barrier(reduce(runs)))
    return total if whole == count else combine(total, reduce(part(whole, count)))


def _reduce(eqn: Any, _: int, value: Value) -> Array:
    reduce = lambda terms: bind(eqn, terms)[0]
    if eqn.primitive.name == "reduce_sum":
        reduce = lambda terms: _sum(terms, eqn.params["axes"])
    if len(eqn.params["axes"]) != 1:
        return reduce(value.array)
    return _folded(value.array, eqn.params["axes"][0], reduce, _REDUCTIONS[eqn.primitive.name])


def sum_of_products(left: Array, right: Array) -> Array:
    """Over the first axis. The others broadcast."""
    if len(left) > _MOST_PARTS * _UNROLLED:
        return _folded(left * right, 0, lambda terms: _sum(terms, (0,)), lax.add)
    starts = range(0, max(len(left), 1), _UNROLLED)
    parts = (_sum(left[k : k + _UNROLLED] * right[k : k + _UNROLLED], (0,)) for k in starts)
    return functools.reduce(operator.add, parts)


def _dot_general(eqn: Any, lanes: int, left: Value, right: Value) -> Array | None:
    (summed, batch), dtype = eqn.params["dimension_numbers"], eqn.outvars[0].aval.dtype
    if batch[0] or len(summed[0]) != 1 or any(v.aval.dtype != dtype for v in eqn.invars):
        return None
    a, b = (jnp.moveaxis(value.array, axes[0], 0) for value, axes in zip((left, right), summed))
    if not left.varies:  # one matrix product serves all lanes
        return jnp.tensordot(jnp.moveaxis(a, 0, -1), b, 1, precision="highest")
    if not right.varies:
        product = jnp.tensordot(jnp.moveaxis(b, 0, -1), a, 1, precision="highest")
        return jnp.moveaxis(product, range(b.ndim - 1), range(a.ndim - 2, a.ndim + b.ndim - 3))
    if len(a) > _UNROLLED * _MOST_PARTS and math.prod(_shape(eqn)) > _UNROLLED:
        return None
    spaced = lax.expand_dims(a, range(a.ndim - 1, a.ndim + b.ndim - 3))
    return sum_of_products(spaced, lax.expand_dims(b, range(1, a.ndim - 1)))


def _broadcast_in_dim(eqn: Any, lanes: int, value: Value) -> Array:
    axes = (*eqn.params["broadcast_dimensions"], len(_shape(eqn)))
    return lax.broadcast_in_dim(value.array, (*_shape(eqn), lanes), axes)


def _reshape(eqn: Any, lanes: int, value: Value) -> Array | None:
    return None if eqn.params["dimensions"] else lax.reshape(value.array, (*_shape(eqn), lanes))


def _transpose(eqn: Any, _: int, value: Value) -> Array:
    return lax.transpose(value.array, (*eqn.params["permutation"], len(_shape(eqn))))


def _slice(eqn: Any, lanes: int, value: Value) -> Array:
    starts, ends, strides = (eqn.params[key] for key in ("start_indices", "limit_indices", "strides"))
    return lax.slice(value.array, (*starts, 0), (*ends, lanes), strides and (*strides, 1))


def _pad(eqn: Any, _: int, value: Value, filling: Value) -> Array | None:
    widths = (*eqn.params["padding_config"], (0, 0, 0))
    return None if filling.varies else lax.pad(value.array, filling.array, widths)


def _rows_of_each_lane(eqn: Any, lanes: int, value: Value, indices: Array) -> Array | None:
    """Whole rows, read from the flat array. `vmap` would transpose all of it first."""
    axes, rest = eqn.params["dimension_numbers"], value.array.shape[1:]
    rank, in_bounds = indices.ndim - 2, eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    of_rows = lax.GatherDimensionNumbers(tuple(range(rank, rank + len(rest) - 1)), (0,), (0,))
    if axes != of_rows or eqn.params["slice_sizes"] != (1, *rest[:-1]) or not in_bounds:
        return None
    starts = indices.reshape(*indices.shape[:rank], *[1] * (len(rest) - 1), lanes) * math.prod(rest)
    places = starts + np.arange(math.prod(rest), dtype=indices.dtype).reshape(rest)
    return value.array.reshape(-1).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gather(eqn: Any, lanes: int, value: Value, indices: Value) -> Array | None:
    axes = eqn.params["dimension_numbers"]
    if indices.varies:
        return _rows_of_each_lane(eqn, lanes, value, indices.array) if value.varies else None
    axes = axes._replace(offset_dims=(*axes.offset_dims, len(_shape(eqn))))
    sizes = (*eqn.params["slice_sizes"], lanes)
    return bind(eqn, value.array, indices.array, dimension_numbers=axes, slice_sizes=sizes)[0]


def _dynamic_slice(eqn: Any, lanes: int, value: Value, *starts: Value) -> Array | None:
    if any(start.varies for start in starts):
        return None
    corner = [start.array for start in starts]
    return lax.dynamic_slice(value.array, (*corner, jnp.zeros_like(corner[0])), (*_shape(eqn), lanes))


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys([*_SAME_AXES.split(), "concatenate", "stack", "optimization_barrier"], _same_axes),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    "dot_general": _dot_general,
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
}
