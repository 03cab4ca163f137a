"""Building mappings from mappings. If the parts intersect, the fixed points are that intersection."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, like, namespace
from .._core.checks import POSITIVE, WEIGHT, real
from .._core.layout import Layout
from .base import Set
from .convert import as_set
from .pieces import Piece


class _Intersection(Set):
    sets: tuple[Set, ...]

    def _bind(self, layout: Layout, x: Array) -> Self:
        return self._replace(sets=tuple(member._bind(layout, x) for member in self.sets))

    def _violation(self, x: Array) -> Array:
        xp, result = namespace(x), self.sets[0]._violation(x)
        for member in self.sets[1:]:
            result = xp.maximum(result, member._violation(x))
        return result

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        return tuple(piece for member in self.sets for piece in member._pieces(x))


class Average(_Intersection):
    weights: Array  # None for equal weights
    limits = {"weights": POSITIVE}

    def __init__(self, name: str, sets: Sequence[Any], weights: Any) -> None:
        members = _members(name, sets)
        if weights is not None:
            weights = real(f"{name}: weights", weights, 1)
            if tuple(weights.shape) != (len(members),):
                raise ValueError(
                    f"{name}: weights has shape {tuple(weights.shape)}, but there are {len(members)} sets. "
                    "Give one weight for each."
                )
        self._store(sets=members, weights=weights)

    def _bind(self, layout: Layout, x: Array) -> Self:
        bound = super()._bind(layout, x)
        return bound if self.weights is None else bound._replace(weights=like(self.weights, x))

    def _shares(self) -> Sequence[Any]:
        if self.weights is None:
            return [1 / len(self.sets)] * len(self.sets)
        return [self.weights[i] / namespace(self.weights).sum(self.weights) for i in range(len(self.sets))]

    def _apply(self, x: Array) -> Array:
        if len(self.sets) == 1:
            return self.sets[0]._apply(x)
        # Summing moves, not images, leaves a common fixed point exactly where it is.
        return x + sum(share * (member._apply(x) - x) for share, member in zip(self._shares(), self.sets))

    def _near(self, x: Array) -> tuple[Self, Array] | None:
        return narrow(self, x)


class Composition(_Intersection):
    def __init__(self, sets: Sequence[Any]) -> None:
        self._store(sets=_members("compose", sets))

    def _apply(self, x: Array) -> Array:
        for member in reversed(self.sets):
            x = member._apply(x)
        return x


class Firm(_Intersection):
    weight: Array
    limits = {"weight": WEIGHT}

    def __init__(self, member: Any, weight: Any) -> None:
        self._store(sets=(as_set("firm_up: set", member),), weight=real("firm_up: weight", weight, 0))

    def _label(self) -> str:
        return "firm_up"

    def _bind(self, layout: Layout, x: Array) -> Self:
        return super()._bind(layout, x)._replace(weight=like(self.weight, x))

    def _apply(self, x: Array) -> Array:
        return x + self.weight * (self.sets[0]._apply(x) - x)

    def _near(self, x: Array) -> tuple[Self, Array] | None:
        return narrow(self, x)


def narrow(owner: Any, x: Array, field: str = "sets") -> tuple[Any, Array] | None:
    """`_near` for a node whose members, in `field`, are all evaluated at the same point."""
    members = getattr(owner, field)
    found = [member._near(x) for member in members]
    if not any(found):
        return None
    narrowed = tuple(near[0] if near else member for near, member in zip(found, members))
    return owner._replace(**{field: narrowed}), jnp.min(jnp.stack([near[1] for near in found if near]))


def _members(name: str, sets: Sequence[Any]) -> tuple[Set, ...]:
    if not sets:
        raise ValueError(f"{name} needs at least one set, got none.")
    return tuple(as_set(f"{name}: sets[{i}]", member) for i, member in enumerate(sets))


def average(*sets: Set, weights: Sequence[float] | np.ndarray | Array | None = None) -> Set:
    """x ↦ Σ wᵢ·Tᵢ(x), the paper's (T1). The weights are positive, and are scaled to sum to 1."""
    return Average("average", sets, weights)


def compose(*sets: Set) -> Set:
    """x ↦ T₁(T₂(…(x))): the rightmost mapping acts first."""
    return Composition(sets)


def firm_up(set: Set, weight: Any = 0.5) -> Set:
    """x ↦ (1 − weight)·x + weight·T(x), the paper's (T2). Firmly nonexpansive if weight ≤ 1/2."""
    return Firm(set, weight)
