"""A function's jaxpr as one flat list of operations, with every number it closes over lifted out.

Two closures that differ only in their numbers give equal `Code`, so they share a compilation, and
derivatives can reach those numbers.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._core.arrays import Array

_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)


class Operation(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    scalar: bool  # every output is
    avals: tuple[Any, ...] = ()  # the shape and dtype of each output
    source: Any = None  # the traceback of the user's line; no part of the code's identity


class Code:
    """Values live in numbered slots. The first are the arguments."""

    def __init__(self, arguments: int) -> None:
        self.operations: list[Operation] = []
        self.lifted: list[int] = []  # slots filled from the closed-over arrays, in order
        self.literals: dict[int, Any] = {}
        self.nonnegative: set[int] = set()  # lifted literals, whose sign is part of the code
        self.results: list[int] = []
        self._slots = arguments
        self._key: Any = None
        self._hash = 0

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)

    def without(self, last: Operation) -> "Code":
        """The code whose result is the input of its `last` operation."""
        code = copy.copy(self)
        code.operations, code.results = [op for op in self.operations if op is not last], list(last.inputs)
        code._key = (self._key, last.outputs)
        return code

    def _new_slot(self) -> int:
        self._slots += 1
        return self._slots - 1

    def _lift(self, value: Array, arrays: list[Array]) -> int:
        arrays.append(value if isinstance(value, jax.Array) else np.array(value))
        self.lifted.append(self._new_slot())
        return self.lifted[-1]

    def _literal(self, literal: Any, arrays: list[Array], role: str) -> int:
        value = np.asarray(literal.val, literal.aval.dtype)
        # An exponent stays, so that XLA can turn x ** 2.0 into a product; so does a zero that only fills.
        keep = role == "exponent" or (role not in ("add", "sub", "mul") and not value.any())
        if value.ndim or (jnp.issubdtype(value.dtype, jnp.inexact) and not keep):
            slot = self._lift(value, arrays)
        else:
            slot = self._new_slot()
            self.literals[slot] = value
        if not value.ndim and value.real >= 0:
            self.nonnegative.add(slot)
        return slot

    def _inline(self, closed: Any, inputs: Sequence[int], arrays: list[Array], call: Any = None) -> list[int]:
        jaxpr = closed.jaxpr
        slots = {var: self._lift(value, arrays) for var, value in zip(jaxpr.constvars, closed.consts)}
        slots.update(zip(jaxpr.invars, inputs))

        def read(atom: Any, role: str = "") -> int:
            return self._literal(atom, arrays, role) if isinstance(atom, core.Literal) else slots[atom]

        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            arguments = [
                read(v, "exponent" if (name, i) == ("pow", 1) else name) for i, v in enumerate(eqn.invars)
            ]
            if name == "jit":
                results = self._inline(
                    eqn.params["jaxpr"], arguments, arrays, call or eqn.source_info.traceback
                )
            else:
                results = [self._new_slot() for _ in eqn.outvars]
                scalar = all(getattr(v.aval, "shape", None) == () for v in eqn.outvars)
                avals, source = tuple(v.aval for v in eqn.outvars), call or eqn.source_info.traceback
                self.operations.append(
                    Operation(
                        eqn.primitive, eqn.params, tuple(arguments), tuple(results), scalar, avals, source
                    )
                )
            slots.update(zip(eqn.outvars, results))
        return [read(v) for v in jaxpr.outvars]

    def run(
        self, arrays: Sequence[Array], arguments: Sequence[Array], apply: Callable[..., Any]
    ) -> dict[int, Array]:
        """The value of every slot. `apply(operation, *inputs)` carries out one operation."""
        values = {**dict(enumerate(arguments)), **self.literals, **dict(zip(self.lifted, arrays))}
        for operation in self.operations:
            results = apply(operation, *(values[slot] for slot in operation.inputs))
            values.update(
                zip(operation.outputs, results if operation.primitive.multiple_results else [results])
            )
        return values


def plain(operation: Operation, *inputs: Array) -> Any:
    return operation.primitive.bind(*inputs, **operation.primitive.get_bind_params(operation.params))


def trace(function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> tuple[Code, list[Array], Any]:
    """The code of `function`, the arrays it closes over, and its result with shapes for leaves."""
    with jax.default_matmul_precision("highest"):
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    code, arrays = Code(len(arguments)), list[Array]()
    code.results = code._inline(closed, range(len(arguments)), arrays)
    code._key = (
        tuple((op.primitive, _params_key(op.params), op.inputs, op.outputs) for op in code.operations),
        tuple((slot, _value_key(value)) for slot, value in code.literals.items()),
        (tuple(code.lifted), frozenset(code.nonnegative), tuple(code.results)),
    )
    code._hash = hash(code._key)
    return code, arrays, result


def inner_jaxprs(params: dict[str, Any]) -> list[Any]:
    values = [v for value in params.values() for v in (value if isinstance(value, tuple) else [value])]
    return [getattr(v, "jaxpr", v) for v in values if isinstance(v, _JAXPRS)]


def _params_key(params: dict[str, Any]) -> Any:
    # A custom derivative rule is a new object on every trace; the function it belongs to identifies it.
    rules = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
    return tuple((name, _value_key(value)) for name, value in params.items() if name not in rules)


def _value_key(value: Any) -> Any:
    if isinstance(value, _JAXPRS):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return value


def _jaxpr_key(closed: Any) -> Any:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return _value_key(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval

    return (
        _value_key(list(getattr(closed, "consts", ()))),
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (e.primitive, _params_key(e.params), tuple(map(name, [*e.invars, *e.outvars])))
            for e in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )
