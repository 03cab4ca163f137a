"""A Series or a DataFrame inside a function. pandas takes no tracers, so stand-ins take their place.

A stand-in is the pandas object until it meets x, and its numbers from then on. Where that would not give
what pandas gives, the function is refused.
"""

import contextlib
import contextvars
import functools
import operator
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._core.labels import Axis, Source, is_pandas, order
from .closure import Closure, is_installed, names_in

_DIFFERENT = {"std", "var"}  # pandas divides by n - 1, and JAX by n
_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


class Orders:
    """The labels that x has, and those that have met it in any function of one problem."""

    def __init__(self, of_x: Sequence[Axis] = ()) -> None:
        self.of_x, self.met = tuple(of_x), list[Source]()

    def numbers(self, name: str, table: Any) -> np.ndarray:
        array = table.to_numpy(float)
        for i, index in enumerate(table.axes):
            given = Source(f"{name}'s {type(table).__name__}", Axis(index))
            wanted = next((axis for axis in self.of_x if _overlap(given.axis, axis)), None)
            if wanted is None:
                self.note(given)
            elif (places := order(given, Source("x", wanted))) is not None:
                array = array.take(places, i)
        return array

    def note(self, given: Source) -> None:
        if clash := next(
            (seen for seen in self.met if _overlap(given.axis, seen.axis) and given.axis != seen.axis), None
        ):
            raise ValueError(
                f"{given.name} has the labels {given.axis}, and {clash.name} has {clash.axis}. "
                "Give x0 labels, or use .reindex and then .to_numpy()."
            )
        self.met.append(given)


def _overlap(axis: Axis, other: Axis) -> bool:
    mine, theirs = axis.index.to_flat_index(), other.index.to_flat_index()
    return len(mine) == len(theirs) and bool(mine.isin(theirs).any())


_ORDERS = contextvars.ContextVar[Orders | None]("orders", default=None)


def current_orders() -> Orders:
    return _ORDERS.get() or Orders()


@contextlib.contextmanager
def one_problem(of_x: Sequence[Axis]) -> Iterator[Orders]:
    """The functions traced inside must agree on the order of their labels."""
    token = _ORDERS.set(orders := Orders(of_x))
    try:
        yield orders
    finally:
        _ORDERS.reset(token)


class Substitution:
    """`function` is a copy of the given one that reaches stand-ins. `found` says whether there are any."""

    def __init__(self, name: str, given: Closure, orders: Orders) -> None:
        self.name, self.orders, self.found = name, orders, False
        self._copies, self._names = dict[int, Any](), set[str]()
        self._seen = list[Any]()  # so that no other object takes the `id` of one of these
        self.function = Closure(*map(self.replaced, (given.function, given.args, given.keywords)))

    def replaced(self, value: Any) -> Any:
        if is_pandas(value):
            self.found = True
            return _StandIn(value, self)
        if id(value) in self._copies:
            return self._copies[id(value)]
        self._seen.append(value)
        if type(value) in (tuple, list):
            self._copies[id(value)] = value  # while it is being read, in case it holds itself
            self._copies[id(value)] = copy = type(value)(map(self.replaced, value))
            return copy
        if type(value) is dict:
            table = self._copies[id(value)] = dict[Any, Any]()
            table.update(zip(value, map(self.replaced, value.values())))
            return table
        if type(value) is functools.partial:
            return functools.partial(
                self.replaced(value.func), *self.replaced(value.args), **self.replaced(value.keywords)
            )
        return (
            self._copied(value)
            if isinstance(value, types.FunctionType) and not is_installed(value)
            else value
        )

    def _copied(self, function: types.FunctionType) -> Any:
        scope, names = dict(function.__globals__), set(names_in(function.__code__))
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = self._copies[id(function)] = types.FunctionType(function.__code__, scope, closure=cells)
        self._names |= names
        scope.update({name: self.replaced(scope[name]) for name in names if name in scope})
        for cell, original in zip(cells, function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # an empty cell
                cell.cell_contents = self.replaced(original.cell_contents)
        copy.__defaults__, copy.__kwdefaults__ = map(
            self.replaced, (function.__defaults__, function.__kwdefaults__)
        )
        return copy

    def combined(self, operation: Callable[..., Any], *operands: Any) -> Any:
        operands = tuple(map(_original, operands))
        if not any(isinstance(operand, jax.Array) for operand in operands):
            return self.replaced(operation(*operands))
        result = operation(*(self.orders.numbers(self.name, v) if is_pandas(v) else v for v in operands))
        if result.ndim > 1 or (result.ndim and self._names & _DIFFERENT):
            raise TypeError("pandas and JAX do not sum or spread this result alike")
        return result


def _original(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_original, value))
    return value._table if isinstance(value, _StandIn) else value


class _StandIn:
    """For a pandas object, or for one of its methods or indexers."""

    __array_ufunc__ = None  # so that NumPy's operators defer to these
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, table: Any, owner: Substitution) -> None:
        self._table, self._owner = table, owner

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "dot":
            return functools.partial(operator.matmul, self)
        value = getattr(self._table, name)
        return _StandIn(value, self._owner) if callable(value) else self._owner.replaced(value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        named = {name: _original(value) for name, value in kwargs.items()}
        return self._owner.replaced(self._table(*_original(args), **named))

    def __getitem__(self, key: Any) -> Any:
        return self._owner.replaced(self._table[_original(key)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._table, dtype)

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._table)

    def __neg__(self) -> Any:
        return self._owner.replaced(-self._table)


def _define_operators() -> None:
    for name in _ARITHMETIC + _COMPARISONS:
        operation = getattr(operator, name)
        setattr(_StandIn, f"__{name}__", lambda a, b, op=operation: a._owner.combined(op, a, b))
        if name in _ARITHMETIC:
            setattr(_StandIn, f"__r{name}__", lambda a, b, op=operation: a._owner.combined(op, b, a))


_define_operators()
