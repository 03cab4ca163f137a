"""The map between the user's `x`, any pytree of arrays, and the real vector that methods work on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from .arrays import Array, PyTree, as_floating, is_complex, like, namespace
from .labels import Axis, is_labelled, with_labels, without_labels

Slot: TypeAlias = tuple[int, int]
"""A leaf of x, and one of its axes, counted from the last as -1, -2, …"""
Labels: TypeAlias = tuple[tuple[Slot, Axis], ...]


def _is_array_like(value: Any) -> bool:
    """Nested lists of numbers are one array; a list that holds arrays is a pytree."""
    is_scalar = lambda v: jax.tree_util.all_leaves([v]) and not getattr(v, "shape", ())
    return type(value) in (list, tuple) and all(is_scalar(v) or _is_array_like(v) for v in value)


def as_tree(name: str, value: PyTree, convert: Callable[[str, Any], Array] = as_floating) -> PyTree:
    """User input as a pytree of floating arrays. Those from pandas are `Labelled`."""
    is_leaf = lambda v: v is None or is_labelled(v) or _is_array_like(v)
    return jax.tree.map(lambda v: with_labels(convert, name, v), value, is_leaf=is_leaf)


@dataclass(frozen=True)
class Layout:
    """Leaves follow one another in the vector. A complex leaf is its real parts, then its imaginary parts."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[int, ...] = ()
    labels: Labels = ()

    @staticmethod
    def of(x: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        complex_leaves = tuple(i for i, leaf in enumerate(leaves) if is_complex(leaf))
        return Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves), complex_leaves)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        """How many entries of the vector each leaf takes."""
        return [math.prod(shape) * (1 + (i in self.complex_leaves)) for i, shape in enumerate(self.shapes)]

    def _paths(self) -> list[Any]:
        return [
            path for path, _ in jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        ]

    @property
    def keys(self) -> tuple[str, ...]:
        """How each leaf is reached, such as `['steel']`; none if x is one array."""
        return tuple(jax.tree_util.keystr(path) for path in self._paths() if path)

    @property
    def scalar_keys(self) -> list[Any]:
        """The keys, if x is a dict of real numbers. They label its entries."""
        if any(self.shapes) or self.complex_leaves:
            return []
        keys = [path[0].key for path in self._paths() if len(path) == 1 and hasattr(path[0], "key")]
        return keys if len(keys) == len(self.shapes) else []

    def ravel(self, x: PyTree) -> Array:
        parts: list[Array] = []
        for i, leaf in enumerate(jax.tree.leaves(x)):
            parts += _real_and_imaginary(leaf) if i in self.complex_leaves else [leaf]
        return joined(parts)

    def unravel(self, vector: Array) -> PyTree:
        """The inverse of `ravel` on the last axis."""
        xp, leaves, start = namespace(vector), [], 0
        for i, (shape, size) in enumerate(zip(self.shapes, self.sizes)):
            part = vector if len(self.shapes) == 1 else vector[..., start : start + size]
            if i in self.complex_leaves:
                real, imaginary = part[..., : size // 2], part[..., size // 2 :]
                part = jax.lax.complex(real, imaginary) if xp is jnp else real + like(1j, real) * imaginary
            leaves.append(part if len(shape) == 1 else xp.reshape(part, (*vector.shape[:-1], *shape)))
            start += size
        return self.structure.unflatten(leaves)

    def spread(self, name: str, value: PyTree, x: Array, each_part: bool = False) -> Array:
        """A parameter with one number for each entry of `x`, broadcast and flattened like it.

        For a complex entry, a real number has no imaginary part; with `each_part` it serves for both parts.
        """
        leaves, structure = jax.tree.flatten(value)
        xp, parts = namespace(x), list[Array]()
        if jax.tree_util.treedef_is_leaf(structure):
            if tuple(leaves[0].shape) == (self.size,) and not is_complex(leaves[0]):
                return like(leaves[0], x)
            leaves = leaves * len(self.shapes)
        elif structure != self.structure:
            raise ValueError(
                f"{name} has structure {structure}, but x has {self.structure}. Make them match."
            )
        for i, (leaf, shape) in enumerate(zip(leaves, self.shapes)):
            fits = all(a in (1, b) for a, b in zip(reversed(leaf.shape), reversed(shape)))
            if not fits or leaf.ndim > len(shape):
                raise ValueError(
                    f"{name} has shape {tuple(leaf.shape)}, but x has shape {shape}. "
                    "Give one number, or one for each entry of x."
                )
            if is_complex(leaf) and i not in self.complex_leaves:
                raise TypeError(f"{name} must be real, as x is. Pass the real part, or a complex x0.")
            leaf = xp.broadcast_to(like(leaf, x), shape)
            if i in self.complex_leaves:
                parts += [leaf, leaf] if each_part else _real_and_imaginary(leaf)
            else:
                parts.append(leaf)
        return joined(parts)


def _real_and_imaginary(leaf: Array) -> list[Array]:
    xp = namespace(leaf)
    return [xp.real(leaf), xp.imag(leaf)] if is_complex(leaf) else [leaf, xp.zeros_like(leaf)]


def joined(leaves: list[Array]) -> Array:
    """The entries of all the arrays, as one vector."""
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else namespace(leaves[0])
    flat = [leaf if leaf.ndim == 1 else xp.reshape(leaf, (-1,)) for leaf in leaves]
    return flat[0] if len(flat) == 1 else xp.concat(flat)


def flatten_point(name: str, x: PyTree) -> tuple[Layout, Array]:
    x = as_tree(name, x)
    labels = tuple(
        ((i, place), axis)
        for i, leaf in enumerate(jax.tree.leaves(x, is_leaf=is_labelled))
        if is_labelled(leaf)
        for place, axis in enumerate(leaf.axes, -len(leaf.axes))
    )
    x = without_labels(x) if labels else x
    layout = replace(Layout.of(x), labels=labels) if labels else Layout.of(x)
    if layout.size == 0:
        raise ValueError(f"{name} has no entries. Give a point with at least one variable.")
    return layout, layout.ravel(x)
