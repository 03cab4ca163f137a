"""The immutable pytree that every public object is built on."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import jax


@dataclass_transform(frozen_default=True, eq_default=False)
class Node:
    """A frozen dataclass registered as a pytree. Fields named in `static` are not leaves.

    Rebuilding skips `__init__`, so input is checked once and JAX may put anything in the leaves.
    """

    static: ClassVar[tuple[str, ...]] = ()
    _dynamic: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        inherits_init = cls.__init__ is not object.__init__ and not inspect.get_annotations(cls)
        generate_init = "__init__" not in cls.__dict__ and not inherits_init
        own_repr = cls.__repr__ is not object.__repr__ and not hasattr(cls.__repr__, "__wrapped__")
        dataclasses.dataclass(frozen=True, eq=False, init=generate_init, repr=not own_repr)(cls)
        static = cls.static
        dynamic = cls._dynamic = tuple(f.name for f in dataclasses.fields(cls) if f.name not in static)  # type: ignore[arg-type]
        keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            fields = node.__dict__
            return [fields[name] for name in dynamic], tuple([fields[name] for name in static])

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, fixed = flatten(node)
            return list(zip(keys, children)), fixed

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(dynamic, children))
            node.__dict__.update(zip(static, fixed))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what has been cached beside them."""
        return {name: self.__dict__[name] for name in self._dynamic + self.static}

    def _store(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _replace(self, **fields: Any) -> Self:
        node = object.__new__(type(self))
        node.__dict__.update({name: self.__dict__[name] for name in self._dynamic + self.static}, **fields)
        return node


def walk(tree: Any) -> Iterator[Node]:
    """Every node in `tree`, parents first."""
    if isinstance(tree, Node):
        yield tree
        for name in tree._dynamic:
            yield from walk(tree.__dict__[name])
    elif isinstance(tree, tuple | list | dict):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from walk(item)
