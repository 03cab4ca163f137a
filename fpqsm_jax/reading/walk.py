"""Running a function's code on expressions in place of numbers."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.patterns import library
from ..functions import host
from ..functions.bound import Traced
from ..functions.identity import params_key
from .choices import UnreadableError
from .expression import Expression
from .reader import Reader


class Origin(enum.IntEnum):
    """Where a constant comes from."""

    CODE = 0
    DATA = 1
    TRACED = 2  # data whose numbers are not known while choices are made


class Unknown(np.ndarray):
    """A stand-in for traced data."""

    @staticmethod
    def like(leaf: Any) -> "Unknown":
        fill = np.nan if np.dtype(leaf.dtype).kind in "fc" else 0
        return np.broadcast_to(np.asarray(fill, leaf.dtype), leaf.shape).view(Unknown)


class Comparison(NamedTuple):
    """difference > 0. Where it is zero, a continuous function's branches agree."""

    difference: Expression


class Unread:
    """A value beyond the rules. It may yet be part of a pattern, or never be used."""

    ranks: tuple[Any, Expression] | None = (
        None  # for places of sorted entries: the array, and its entries there
    )

    def __init__(self, error: UnreadableError | None) -> None:
        self.error = error or UnreadableError("")


Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}
"""For each primitive: (walk, *inputs, **params) ↦ its result. Constant inputs stay arrays."""
PATTERNS: dict[str, list[Rule]] = {}
"""Tried first, even on `Unread` inputs: (walk, *inputs) ↦ its result, or None if it does not apply."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    return lambda function: RULES.update(dict.fromkeys(names, function)) or function  # type: ignore[func-returns-value]


def pattern(name: str) -> Callable[[Rule], Rule]:
    return lambda function: PATTERNS.setdefault(name, []).append(function) or function  # type: ignore[func-returns-value]


class Walk:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.operation: Any = None  # the one being read
        self._origins: dict[int, tuple[Any, Origin]] = {}
        self._makers: dict[int, tuple[Any, str, list[Any], dict[str, Any]]] = {}

    def origin(self, constant: Any) -> Origin:
        return self._origins.get(id(constant), (None, Origin.CODE))[1]

    def indices(self, constant: Any) -> np.ndarray:
        origin = self.origin(constant)
        return (
            constant if origin == Origin.CODE else self.reader.choices.frozen(constant, origin == Origin.DATA)
        )

    def made_by(self, value: Any, *names: str, **params: Any) -> list[Any] | None:
        """The inputs of the operation that gave `value`, if it has one of these names and these params."""
        _, name, inputs, own = self._makers.get(id(value), (None, "", [], {}))
        return inputs if name in names and all(own.get(key) == params[key] for key in params) else None

    def params_of(self, value: Any) -> dict[str, Any]:
        return self._makers[id(value)][3]

    def expression(self, value: Any) -> Expression:
        if isinstance(value, Comparison):
            raise UnreadableError("a comparison is used as a number, which makes a jump")
        return value if isinstance(value, Expression) else self.reader.constant(value)

    def run(self, function: Traced, x: Expression) -> Any:
        code = function.code
        values: dict[int, Any] = {0: x, **code.literals}
        for slot, array in zip(code.lifted, function.arrays):
            values[slot] = array.view(np.ndarray) if isinstance(array, np.ndarray) else array
            self._origins[id(values[slot])] = (
                values[slot],
                Origin.TRACED if isinstance(array, Unknown) else Origin.DATA,
            )
        # An operation that is repeated is read once, so that `f(x) * f(x)` is seen to be a square.
        seen: dict[Any, tuple[int, ...]] = {}
        first: dict[int, int] = {}
        for operation in code.operations:
            slots = tuple(first.get(slot, slot) for slot in operation.inputs)
            outputs = seen.setdefault(
                (operation.primitive, params_key(operation.params), slots), operation.outputs
            )
            first.update(zip(operation.outputs, outputs))
            if outputs is operation.outputs:
                results = self.apply(operation, [values[s] for s in slots], [code.dtypes[s] for s in slots])
                values.update(zip(outputs, results))
        return values[first.get(code.results[0], code.results[0])]

    def unread(self, reason: str) -> Unread:
        return Unread(UnreadableError(reason))

    def derived(self, part: Any, whole: Any) -> Any:
        if is_constant(part):
            part = _own(part if hasattr(part, "ndim") and part.ndim else library(part).asarray(part))
            self._origins[id(part)] = part, self.origin(whole)
        return part

    def through(self, body: Any, inputs: Any) -> list[Any]:
        operation, results = self.operation, host.through(body, inputs, self.apply)
        if failed := [value.error for value in results if isinstance(value, Unread)]:
            failed[0].operation = operation
            raise failed[0]
        return results

    def apply(self, operation: Any, inputs: list[Any], dtypes: list[Any] | None = None) -> list[Any]:
        if all(map(is_constant, inputs)):
            results = [_own(value) for value in host.evaluate(operation, inputs, dtypes)]
            origin = max(map(self.origin, inputs), default=Origin.CODE)
            self._origins.update((id(value), (value, origin)) for value in results)
            return results
        name, choices = operation.primitive.name, self.reader.choices
        count = len(getattr(operation, "outputs", None) or operation.outvars)
        choices.refusal = None
        if hasattr(operation, "source"):
            self.reader.operation = operation
        found = choices.attempt(lambda: [self._by_rule(operation, inputs)])
        if found is None:
            error = next((value.error for value in inputs if isinstance(value, Unread)), choices.refusal)
            if error is not None and error.operation is None:
                error.operation = operation
            results = [Unread(error) for _ in range(count)]
        else:
            results = found[0] if isinstance(found[0], list) else found
        for value in results:
            self._makers.setdefault(id(value), (value, name, inputs, operation.params))
        return results

    def _by_rule(self, operation: Any, inputs: list[Any]) -> Any:
        name, self.operation = operation.primitive.name, operation
        for recognise in PATTERNS.get(name, ()):
            if (result := recognise(self, *inputs)) is not None:
                return result
        if any(isinstance(value, Unread) for value in inputs):
            raise UnreadableError("")
        if name in RULES:
            return RULES[name](self, *inputs, **operation.params)
        if (body := host.body_of(operation)) is not None:
            return self.through(body, inputs)
        raise UnreadableError("no rule gives its curvature")


def is_constant(value: Any) -> bool:
    return not isinstance(value, Expression | Comparison | Unread)


def _own(value: Any) -> Any:
    """A new object, as origins go by identity."""
    return value.view() if isinstance(value, np.ndarray) else value


def readable(function: Any) -> Traced:
    if not isinstance(function, Traced):
        raise UnreadableError("its code cannot be seen")
    return function


def read(reader: Reader, function: Any, x: Expression) -> Expression:
    """The function's values, as a vector."""
    walk = Walk(reader)
    if isinstance(result := walk.run(readable(function), x), Unread):
        raise result.error
    return walk.expression(result).reshape(-1)
