"""Array helpers that work on any array API library."""

import numbers
from typing import Any, TypeAlias

import array_api_compat
import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""An array of JAX, NumPy, PyTorch or another array API library."""
PyTree: TypeAlias = Any


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_foreign(value: Any) -> bool:
    """Whether `value` is an array of neither JAX nor NumPy."""
    return not isinstance(value, jax.Array | np.ndarray | np.generic) and hasattr(value, "__dlpack__")


def namespace(x: Array) -> Any:
    if isinstance(x, jax.Array):
        return jnp
    return array_api_compat.array_namespace(x) if is_foreign(x) else np


def to_numpy(value: Any) -> np.ndarray:
    if not is_foreign(value):
        return np.asarray(value)
    if array_api_compat.is_torch_array(value):
        return value.detach().cpu().numpy()
    return np.from_dlpack(value)


def for_jax(value: Any) -> Any:
    """`value` as an array that `jax.jit` takes."""
    if type(value) in (int, float):
        return np.asarray(value)
    return to_numpy(value) if is_foreign(value) else value


def like(value: Any, x: Array) -> Array:
    """`value` in the library, dtype and device of `x`."""
    xp = namespace(x)
    if xp is jnp:
        return jnp.asarray(for_jax(value), dtype=x.dtype)
    if is_foreign(value) and namespace(value) is xp:
        return xp.astype(value, x.dtype, copy=False)
    if xp is np:
        return np.asarray(to_numpy(value), dtype=x.dtype)
    return xp.asarray(np.array(to_numpy(value)), dtype=x.dtype, device=array_api_compat.device(x))


def as_real(name: str, value: Any) -> Array:
    """User input as a real floating array. Arrays of a library stay in it; the rest become NumPy."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array) and not is_foreign(value):
        given = value
        try:
            value = np.array(value)  # a copy, so that later changes to the user's array do not leak in
            if value.dtype == object and all(isinstance(v, numbers.Real) for v in value.flat):
                value = value.astype(float)
        except (TypeError, ValueError):
            value = np.array(None)
        if value.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be a number or a rectangular array of numbers, got {given!r:.80}. "
                "Pass a float, a list or an array."
            )
    xp = namespace(value)
    if xp.isdtype(value.dtype, "complex floating"):
        raise TypeError(f"{name} must be real, got dtype {value.dtype}. Pass the real part or the modulus.")
    if xp.isdtype(value.dtype, "real floating"):
        return value
    return xp.astype(value, float if xp is jnp else xp.float64)


def dot(a: Array, b: Array) -> Array:
    """`a @ b`, never in TF32 or bfloat16."""
    return jnp.matmul(a, b, precision="highest") if isinstance(a, jax.Array) else a @ b


def positive_part(x: Array) -> Array:
    return namespace(x).where(x < 0, like(0, x), x)


def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero with a finite derivative where `bottom` is zero."""
    xp = namespace(bottom)
    usable = bottom != 0
    return xp.where(usable, top / xp.where(usable, bottom, like(1, bottom)), like(0, bottom))


def root(x: Array) -> Array:
    """The square root, with derivative zero at zero."""
    xp = namespace(x)
    return xp.where(x == 0, x, xp.sqrt(xp.where(x == 0, like(1, x), x)))


def largest(x: Array) -> Array:
    """The largest entry, and at least zero."""
    return positive_part(namespace(x).max(x)) if 0 not in x.shape else like(0, x)


def norm(x: Array) -> Array:
    return root(namespace(x).sum(x * x))


def unit(x: Array) -> Array:
    """`x / ‖x‖` without overflow or underflow; zero stays zero."""
    xp = namespace(x)
    size = xp.max(xp.abs(x))
    x = divide(x, jax.lax.stop_gradient(size) if xp is jnp else size)
    return x * divide(like(1, x), norm(x))


def epsilon(x: Array) -> float:
    return float(namespace(x).finfo(x.dtype).eps)


def pattern(size: int, index: int = 0) -> np.ndarray:
    """A fixed vector in (-1, 1) with no structure that a problem is likely to share."""
    return np.random.default_rng(index).uniform(-1, 1, size)


def select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    xp = namespace(condition)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)
