"""Putting a problem's data in the order of x: by label, by key, or else by position.

x has the order of x0 if that is labelled, and otherwise that of the first labelled data.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .arrays import Array, PyTree, is_traced, to_numpy
from .blocks import Blocks
from .checks import Checked
from .labels import Axis, Labelled, Source, is_labelled, leader, reordered
from .layout import Layout, Slot
from .matrix import Sparse
from .node import Node, walk

FLAT: Slot = (-1, -1)
"""The slot of all the entries of an x that is not one vector."""
Visit = Callable[[str, Labelled, list[Slot]], Array]
"""From labelled data, and the slots of x that its last axes lie along, to a plain array."""

_PACKAGE = Path(__file__).parent.parent


def needs_aligning(node: Any) -> bool:
    return any(isinstance(part, Labelled | Blocks) for part in walk(node))


def aligned(node: Any, layout: Layout) -> tuple[Any, Layout]:
    """`node` with plain arrays in the order of x, and `layout` with all the labels that x now has."""
    if not needs_aligning(node):
        return node, layout
    sources = {slot: [Source("x0", axis)] for slot, axis in layout.labels}
    if (keys := layout.scalar_keys) and (pandas := sys.modules.get("pandas")):
        sources[FLAT] = [Source("x0's keys", Axis(pandas.Index(keys)))]

    def note(name: str, value: Labelled, slots: list[Slot]) -> Array:
        for axis, slot in zip(value.axes[-len(slots) :], slots):
            sources.setdefault(slot, []).append(Source(name, axis))
        return value.data

    def put_in_order(name: str, value: Labelled, slots: list[Slot]) -> Array:
        for axis, slot in enumerate(slots, -len(slots)):
            value = reordered(name, value, axis, leaders[slot])
        return value.data

    _visited(node, layout, note)
    leaders = {slot: leader(found) for slot, found in sources.items()}
    labels = tuple((slot, source.axis) for slot, source in leaders.items())
    return _visited(node, layout, put_in_order), dataclasses.replace(layout, labels=labels)


def _visited(node: Any, layout: Layout, visit: Visit) -> Any:
    if not needs_aligning(node):  # left as the same object, which may hold a cache
        return node
    if not isinstance(node, Node):
        return tuple(_visited(item, layout, visit) for item in node)
    fields = {name: getattr(node, name) for name in node._dynamic}
    for name, value in fields.items():
        if isinstance(node, Checked) and name in node.like_x:
            convert = _matrix if name == "matrix" else _parameter
            fields[name] = convert(f"{node._label()}: {name}", value, layout, visit)
        else:
            fields[name] = _visited(value, layout, visit)
    return node._replace(**fields)


def _whole(layout: Layout) -> Slot:
    is_vector = len(layout.shapes) == 1 and layout.shapes[0] == (layout.size,)
    return (0, -1) if is_vector and not layout.scalar_keys else FLAT


def _matrix(name: str, matrix: Any, layout: Layout, visit: Visit) -> Any:
    if isinstance(matrix, Blocks):
        slot = lambda leaf: (leaf, -1 if len(layout.shapes[leaf]) == 1 else 0)  # no axis of x is number 0
        return matrix.joined(name, layout, lambda name, block, leaf: visit(name, block, [slot(leaf)]))
    return visit(name, matrix, [_whole(layout)]) if is_labelled(matrix) else matrix


def _parameter(name: str, value: PyTree, layout: Layout, visit: Visit) -> PyTree:
    """As `Layout.spread` reads it: one flat vector, one array for every leaf, or a tree like x."""
    if is_labelled(value):
        if len(value.shape) == 1 and (value.shape == (layout.size,) or layout.scalar_keys):
            return visit(name, value, [_whole(layout)])
        value = layout.structure.unflatten([value] * len(layout.shapes))
    leaves, structure = jax.tree.flatten(value, is_leaf=is_labelled)
    slots = lambda i, leaf: [(i, axis) for axis in range(-len(leaf.axes), 0)]
    plain = [
        visit(name, leaf, slots(i, leaf)) if is_labelled(leaf) else leaf for i, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, plain)


def warn_of_sorted_keys(node: Any, x: PyTree, layout: Layout) -> None:
    """JAX sorts a dict's keys, and data that goes by position follows that order, not the one typed."""
    if len(layout.shapes) < 2 or all(list(keys) == sorted(keys) for keys in _dicts(x)):
        return
    names = [
        f"{part._label()}: {name}"
        for part in walk(node)
        if isinstance(part, Checked)
        for name in part.like_x
        if _goes_by_position(getattr(part, name), layout)
    ]
    if names:
        warnings.warn(
            f"The entries of {' and '.join(dict.fromkeys(names))} meet the keys of x in sorted order, "
            f"{', '.join(layout.keys)}, which is not the order typed. Give a dict with the keys of x.",
            stacklevel=_depth_of_package(),
        )


def _dicts(tree: PyTree) -> Iterator[dict[Any, Any]]:
    is_dict = lambda value: type(value) is dict or hasattr(value, "default_factory")
    for found in filter(is_dict, jax.tree.leaves(tree, is_leaf=is_dict)):
        yield found
        yield from _dicts(list(found.values()))


def _goes_by_position(value: Any, layout: Layout) -> bool:
    if is_labelled(value):
        if layout.scalar_keys and set(value.axes[-1].index) == set(layout.scalar_keys):
            return False
        value = value.data
    if tuple(getattr(value, "shape", ()))[-1:] != (layout.size,):
        return False
    if isinstance(value, Sparse) or is_traced(value):
        return True
    return bool(np.any(to_numpy(value) != to_numpy(value)[..., :1]))  # equal columns have no order


def _depth_of_package() -> int:
    """The `stacklevel`, for the caller of this, of the first frame outside the package."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth
