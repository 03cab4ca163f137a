"""Rounding off the kinks of objectives and `Sublevel` functions. A mapping's code is never read.

Each replacement is jointly convex (or concave) in its argument and its width, and exact at width zero.
So a tangent plane, followed to width zero, lies below the true function: Beck and Teboulle (2012).
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, PyTree
from ...functions.bound import Bound, Traced
from ...functions.code import Operation, inner_jaxprs, plain
from ...functions.guarded import guarded

_KINKS = {"abs", "max", "min", "reduce_max", "reduce_min", "sqrt"}
_SECULAR_STEPS = 8  # the equation is nearly linear, as a trust region's is, so these reach rounding


def soft_maximum(values: Array, width: Array, axes: tuple[int, ...] = (0,)) -> Array:
    """The least of t + Σ width²/(t − value). Unlike log-sum-exp, it feels a rival from far away."""
    top = jax.lax.stop_gradient(jnp.max(values, axes, keepdims=True))
    present = values > -jnp.inf
    gaps = (top - jnp.where(present, values, top)) / width

    def improved(t: Array, gaps: Array) -> Array:
        inverse = present / (t + gaps)
        squares, cubes = (jnp.sum(inverse**power, axes, keepdims=True) for power in (2, 3))
        return t + (jnp.sqrt(squares) - 1) * squares / cubes

    still = jax.lax.stop_gradient(gaps)
    t = jax.lax.fori_loop(0, _SECULAR_STEPS, lambda _, t: improved(t, still), jnp.ones_like(top))
    t = improved(t, gaps)  # which gives t its derivative
    return jnp.squeeze(top + width * (t + jnp.sum(present / (t + gaps), axes, keepdims=True)), axes)


def _larger(a: Array, b: Array, width: Array) -> Array:
    """(a + b + √((a − b)² + width²))/2, in a form that neither cancels nor minds an infinite limit."""
    apart = jnp.where(a >= b, a - b, b - a)
    near = jnp.isfinite(apart)
    apart = jnp.where(near, apart, 0) / width
    return jnp.where(a >= b, a, b) + jnp.where(near, width / 2 / (jnp.sqrt(apart**2 + 1) + apart), 0)


def _is_relu(operation: Operation) -> bool:
    def names(params: dict[str, Any]) -> list[str]:
        equations = [eqn for jaxpr in inner_jaxprs(params) for eqn in jaxpr.eqns]
        return [name for eqn in equations for name in names(eqn.params) or [eqn.primitive.name]]

    is_call = operation.primitive.name == "custom_jvp_call" and len(operation.inputs) == 1
    return is_call and len(operation.outputs) == 1 and names(operation.params) == ["max"]


def _rounded(operation: Operation, inputs: tuple[Array, ...], width: Array) -> Any:
    name, first = operation.primitive.name, inputs[0]
    sign, width = -1 if name.endswith("min") else 1, width.astype(jnp.real(first).dtype)
    if name == "abs":
        return jnp.sqrt(jnp.real(first * jnp.conj(first)) + width**2)
    if name == "sqrt":
        return jnp.sqrt(first + width**2)
    if name in ("max", "min"):
        return sign * _larger(sign * first, sign * inputs[1], width)
    if name in ("reduce_max", "reduce_min"):
        return sign * soft_maximum(sign * first, width, tuple(operation.params["axes"]))
    floor = plain(operation, jnp.full(first.shape, -jnp.inf, first.dtype))[0]
    return [_larger(first, floor, width)]


def _kinks(function: Traced) -> list[Operation]:
    return [
        operation
        for operation in function.code.operations
        if (operation.primitive.name in _KINKS or _is_relu(operation))
        and operation.outputs[0] in function.facts.varying
        and jnp.issubdtype(operation.avals[0].dtype, jnp.floating)
    ]


class _Smoothed(Bound):
    function: Traced
    widths: tuple[Array, ...]  # one for each kink

    def __call__(self, x: Array) -> Array:
        code, usual = self.function.code, guarded(self.function.facts.branches)
        widths = {kink.outputs: width for kink, width in zip(_kinks(self.function), self.widths)}

        def apply(operation: Operation, *inputs: Array) -> Any:
            width = widths.get(operation.outputs)
            return usual(operation, *inputs) if width is None else _rounded(operation, inputs, width)

        return code.run(self.function.arrays, [x], apply)[code.results[0]]


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def smoothed(tree: PyTree, widths: Array) -> PyTree:
    """`tree` with the kinks of its functions rounded off, to `widths` in the order of `kink_scales`."""
    remaining: Iterator[Array] = iter([widths[i] for i in range(len(widths))])

    def replaced(node: Any) -> Any:
        kinks = _kinks(node) if _is_traced(node) else []
        return _Smoothed(node, tuple(next(remaining) for _ in kinks)) if kinks else node

    return jax.tree.map(replaced, tree, is_leaf=_is_traced)


def kink_scales(tree: PyTree, x: Array, probe: Array) -> Array:
    """How much the argument of each kink in `tree` changes from `x` to `x + probe`."""
    scales = []
    for function in filter(_is_traced, jax.tree.leaves(tree, is_leaf=_is_traced)):
        here, there = (function.code.run(function.arrays, [y], plain) for y in (x, x + probe))
        for kink in _kinks(function):
            changes = [jnp.abs(there[slot] - here[slot]) for slot in kink.inputs]
            change = sum(jnp.mean(jnp.where(jnp.isfinite(each), each, 0)) for each in changes)
            scales.append(jnp.sqrt(change) if kink.primitive.name == "sqrt" else change)
    found = jnp.array(scales, x.dtype)
    return jnp.where(found > 0, found, 1)
