"""The map between the user's `x`, any pytree of arrays, and the vector that methods work on."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Array, PyTree, as_real, like, namespace


def _is_array_like(value: Any) -> bool:
    """Nested lists of numbers are one array; a list that holds arrays is a pytree."""
    is_scalar = lambda v: jax.tree_util.all_leaves([v]) and not getattr(v, "shape", ())
    return type(value) in (list, tuple) and all(is_scalar(v) or _is_array_like(v) for v in value)


def as_tree(name: str, value: PyTree) -> PyTree:
    """User input as a pytree of real arrays."""
    return jax.tree.map(lambda v: as_real(name, v), value, is_leaf=lambda v: v is None or _is_array_like(v))


@dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(x: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        return Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def ravel(self, x: PyTree) -> Array:
        leaves = jax.tree.leaves(x)
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else namespace(leaves[0])
        flat = [leaf if leaf.ndim == 1 else xp.reshape(leaf, (-1,)) for leaf in leaves]
        return flat[0] if len(flat) == 1 else xp.concat(flat)

    def unravel(self, vector: Array) -> PyTree:
        """The inverse of `ravel` on the last axis."""
        xp, leaves, start = namespace(vector), [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = vector if len(self.shapes) == 1 else vector[..., start:stop]
            leaves.append(part if len(shape) == 1 else xp.reshape(part, (*vector.shape[:-1], *shape)))
            start = stop
        return self.structure.unflatten(leaves)

    def spread(self, name: str, value: PyTree, x: Array) -> Array:
        """A parameter with one number for each entry of `x`, broadcast and flattened like it."""
        leaves, structure = jax.tree.flatten(value)
        xp = namespace(x)
        if jax.tree_util.treedef_is_leaf(structure):
            if tuple(leaves[0].shape) == (self.size,):
                return like(leaves[0], x)
            leaves = leaves * len(self.shapes)
        elif structure != self.structure:
            raise ValueError(
                f"{name} has structure {structure}, but x has {self.structure}. Make them match."
            )
        for leaf, shape in zip(leaves, self.shapes):
            fits = all(a in (1, b) for a, b in zip(reversed(leaf.shape), reversed(shape)))
            if not fits or leaf.ndim > len(shape):
                raise ValueError(
                    f"{name} has shape {tuple(leaf.shape)}, but x has shape {shape}. "
                    "Give one number, or one for each entry of x."
                )
        return self.ravel([xp.broadcast_to(like(v, x), shape) for v, shape in zip(leaves, self.shapes)])


def flatten_point(name: str, x: PyTree) -> tuple[Layout, Array]:
    x = as_tree(name, x)
    layout = Layout.of(x)
    if layout.size == 0:
        raise ValueError(f"{name} has no entries. Give a point with at least one variable.")
    return layout, layout.ravel(x)
