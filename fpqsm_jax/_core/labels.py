"""The labels of pandas input, kept beside its numbers until they are put in order."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import numpy as np

from .arrays import Array, PyTree
from .node import Node

_LISTED = 8  # labels in one message


class Axis:
    """A pandas index that can be part of a pytree's structure."""

    def __init__(self, index: Any) -> None:
        self.index = index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Axis) and self.index.equals(other.index)

    def __hash__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"[{listed(self.index)}]"

    def yields_to(self, other: "Axis") -> bool:
        """Whether these are only positions: the 0, 1, 2, … of pandas' default, beside names."""
        return self._is_default() and (other.index.dtype.kind not in "iu" or other._is_default())

    def _is_default(self) -> bool:
        return self.index.dtype.kind in "iu" and np.array_equal(self.index, np.arange(len(self.index)))

    def is_shuffle_of(self, other: "Axis") -> bool:
        mine, theirs = self.index, other.index
        return (
            len(mine) == len(theirs)
            and mine.is_unique
            and mine.nlevels == theirs.nlevels
            and bool(mine.isin(theirs).all())
        )


class Source(NamedTuple):
    """An axis, and the argument that it came with."""

    name: str
    axis: Axis


class Labelled(Node):
    """A Series or a DataFrame."""

    data: Array
    axes: tuple[Axis, ...]
    static = ("axes",)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype, copy=copy)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_labelled(value: Any) -> TypeGuard[Labelled]:
    return isinstance(value, Labelled)


def with_labels(convert: Callable[[str, Any], Array], name: str, value: Any) -> Any:
    """`convert(name, value)`, with the labels of `value` if it has any."""
    if is_labelled(value):
        return value
    array = convert(name, value)
    return Labelled(array, tuple(map(Axis, value.axes))) if is_pandas(value) else array


def without_labels(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v.data if is_labelled(v) else v, tree, is_leaf=is_labelled)


def listed(labels: Iterable[Any]) -> str:
    labels = list(labels)
    return ", ".join(map(repr, labels[:_LISTED])) + ", …" * (len(labels) > _LISTED)


def leader(sources: Sequence[Source]) -> Source:
    """The one whose order the rest take: the first, unless it has only positions and another has names."""
    first = sources[0]
    return next(
        (s for s in sources if first.axis.yields_to(s.axis) and not s.axis.yields_to(first.axis)), first
    )


def order(given: Source, wanted: Source) -> np.ndarray | None:
    """Where each wanted label is among the given ones, or None if nothing has to move."""
    if given.axis == wanted.axis or given.axis.yields_to(wanted.axis) or wanted.axis.yields_to(given.axis):
        return None
    for name, axis in given, wanted:
        if not axis.index.is_unique:
            raise ValueError(
                f"{name} has doubled labels, {listed(axis.index[axis.index.duplicated()].unique())}, so "
                f"{given.name} cannot be aligned with {wanted.name}. Drop or rename the doubles."
            )
    mine, theirs = given.axis.index.to_flat_index(), wanted.axis.index.to_flat_index()
    places = mine.get_indexer(theirs)
    missing, extra = theirs[places < 0], mine[theirs.get_indexer(mine) < 0]
    if len(missing) or len(extra):
        faults = [
            f"{verb} {listed(some)}" for verb, some in (("lacks", missing), ("adds", extra)) if len(some)
        ]
        raise ValueError(
            f"{given.name} must have the labels of {wanted.name}, but it {' and '.join(faults)}. "
            "Use .reindex, or .to_numpy() to go by position."
        )
    return places


def reordered(name: str, value: Labelled, axis: int, wanted: Source) -> Labelled:
    """`value` with one axis in the wanted order."""
    places, axes = order(Source(name, value.axes[axis]), wanted), list(value.axes)
    if places is None:
        return value
    axes[axis] = Axis(axes[axis].index[places])
    return Labelled(value.data.take(places, axis), tuple(axes))
