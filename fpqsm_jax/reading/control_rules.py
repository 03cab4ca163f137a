"""Rules for branches and loops."""

from typing import Any

import numpy as np

from .._core.arrays import magnitude
from .._core.patterns import join
from ..functions import host
from . import atoms
from .choices import UnreadableError
from .curved_rules import plain
from .expression import Expression, stack
from .walk import Comparison, Walk, is_constant, rule

_MOST_UNROLLED = 20_000  # operations in all the turns of a loop
_PICKS = {"max", "min"}
_MOVES = {
    "broadcast_in_dim",
    "convert_element_type",
    "dynamic_slice",
    "reshape",
    "select_n",
    "slice",
    "squeeze",
}


@rule("cond")
def _branch(walk: Walk, index: Any, *inputs: Any, branches: Any, **_: Any) -> list[Any]:
    if not is_constant(index):
        raise UnreadableError("the branch that is taken depends on x", "Write maximum, minimum or where.")
    return walk.through(branches[int(np.clip(walk.indices(index), 0, len(branches) - 1))], inputs)


@rule("scan")
def _loop(walk: Walk, *inputs: Any, jaxpr: Any, length: int, reverse: bool, **_: Any) -> list[Any]:
    if any(isinstance(value, Comparison) for value in inputs):
        raise UnreadableError("a comparison goes into a loop")
    fixed, carried = _counts(walk.operation, inputs)
    if (running := _as_running_extreme(walk, inputs, jaxpr, length)) is not None:
        return running
    if length * len(jaxpr.jaxpr.eqns) > _MOST_UNROLLED:
        raise UnreadableError("the loop is too long to unroll", "Write it with cumsum, cummax or a matrix.")
    carry, rows = list(inputs[fixed : fixed + carried]), []
    for turn in range(length)[:: -1 if reverse else 1]:
        slices = [walk.derived(value[turn], value) for value in inputs[fixed + carried :]]
        results = walk.through(jaxpr, [*inputs[:fixed], *carry, *slices])
        carry = results[:carried]
        rows.append(results[carried:])
    columns = zip(*rows[:: -1 if reverse else 1])
    return [*carry, *(stack([walk.expression(value) for value in column]) for column in columns)]


def _counts(operation: Any, inputs: tuple[Any, ...]) -> tuple[int, int]:
    """How many inputs are fixed, and how many carried. Told by rank, as versions of JAX differ."""
    body = operation.params["jaxpr"]
    results = getattr(operation, "avals", None) or [variable.aval for variable in operation.outvars]
    whole = lambda outer, inner: sum(len(v.shape) == aval.ndim for v, aval in zip(outer, inner))
    carried = whole(results, body.out_avals)
    return whole(inputs, body.in_avals) - carried, carried


def _only_picks(jaxpr: Any) -> bool:
    """Whether its real numbers are only moved, and compared by `max` or `min`."""
    for equation in jaxpr.eqns:
        bodies = [
            body.jaxpr for body in (*equation.params.get("branches", ()), host.body_of(equation)) if body
        ]
        is_real = any(variable.aval.dtype.kind == "f" for variable in equation.invars)
        if not (
            all(map(_only_picks, bodies))
            if bodies
            else not is_real or equation.primitive.name in _PICKS | _MOVES
        ):
            return False
    return True


def _as_running_extreme(walk: Walk, inputs: tuple[Any, ...], jaxpr: Any, length: int) -> list[Any] | None:
    """A loop that only picks among its inputs is known by what it does to a few series.

    With one number as its state, a falling series shows that it never forgets, and a rising one that it
    takes in every entry.
    """
    varying = [
        i for i, value in enumerate(inputs) if isinstance(value, Expression) and value.shape == (length,)
    ]
    others = [value for i, value in enumerate(inputs) if i not in varying and not is_constant(value)]
    # Anything else that it starts from must be the series' own first entry.
    is_first = lambda v: (
        (walk.made_by((walk.made_by(v, "squeeze") or [v])[0], "slice", start_indices=(0,)) or [None])[0]
        is inputs[varying[0]]
    )
    if len(varying) != 1 or not _only_picks(jaxpr.jaxpr) or not all(map(is_first, others)):
        return None
    fixed, carried = _counts(walk.operation, inputs)
    states = sum(
        variable.aval.size
        for variable in jaxpr.jaxpr.invars[fixed : fixed + carried]
        if variable.aval.dtype.kind == "f"
    )
    if states != 1 or any(
        is_constant(v) and (np.size(v) > 1 or (v.dtype.kind != "f" and walk.origin(v))) for v in inputs
    ):
        return None
    values, operation = inputs[varying[0]], walk.operation

    def observed() -> int:
        signs = {1, -1}
        rising = np.arange(length, dtype=float)
        for shuffled in (rising, rising[::-1], np.random.default_rng(0).permutation(rising)):
            given = [v if is_constant(v) else shuffled if v is values else shuffled[0] for v in inputs]
            dtypes = [variable.aval.dtype for variable in jaxpr.jaxpr.invars]
            found, series = (
                host.evaluate(operation, given, dtypes)[-1],
                given[varying[0]].astype(dtypes[varying[0]]),
            )
            signs = {
                sign for sign in signs if np.array_equal(found, sign * np.maximum.accumulate(sign * series))
            }
        return signs.pop() if signs else 0

    floors = [value for value in inputs if is_constant(value) and value.dtype.kind == "f"]
    is_bare = walk.reader.choices.holds(
        lambda: np.True_ if not floors else magnitude(join([v.ravel() for v in floors])) == np.inf
    )
    if not is_bare or not (sign := walk.reader.choices.decide(observed)):
        return None
    unused = [walk.unread("it uses the loop's last state") for _ in jaxpr.jaxpr.outvars[:-1]]
    return [*unused, atoms.running_maximum(walk.reader, plain(walk, values) * sign) * sign]
