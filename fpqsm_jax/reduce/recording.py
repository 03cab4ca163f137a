"""Reading a problem on the host, with whatever numbers are known, to settle its program's structure."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._core.arrays import Array, pattern
from .._core.internals import Tracer, eagerly, value_of
from .._core.layout import Layout
from .._core.node import walk
from ..functions.bound import Traced
from ..functions.hosted import Hosted
from ..objectives import LinearFractional, Objective
from ..problem import Problem
from ..reading.choices import Choices, Record
from ..reading.values import Unknown
from .reading import Reading, is_curved


class Recorded(Problem):
    """A problem with the choices that were made in reading it."""

    records: tuple[Record | None, ...]
    traced_as: Any  # the dtype of its functions
    static = ("maximize", "records", "traced_as")


def recorded(problem: Problem, records: tuple[Record | None, ...], traced_as: Any) -> Recorded:
    result = object.__new__(Recorded)
    result.__dict__.update(problem.__dict__, records=records, traced_as=traced_as)
    return result


def with_objective(problem: Problem, objective: Objective) -> Problem:
    """To minimise another objective, which needs no choices, over the same sets."""
    problem = problem._replace(objective=objective, maximize=False)
    if not isinstance(problem, Recorded):
        return problem
    bounds, _, *sets = problem.records
    own = (True, True) if type(objective) is LinearFractional else (False,)
    return problem._replace(records=(bounds, own, *sets))


def _known(leaf: Any) -> np.ndarray:
    if isinstance(leaf, Tracer | jax.ShapeDtypeStruct):
        return Unknown.like(leaf)
    return leaf if isinstance(leaf, Unknown) else np.asarray(leaf)


def on_host(tree: Any, dtype: Any) -> Any:
    """With NumPy arrays of at least this precision, and functions that take them."""

    def moved(node: Any) -> Any:
        if isinstance(node, Traced):
            return Hosted(tuple(map(moved, node.arrays)), node.code, node.shape)
        array = _known(node)
        widened = np.result_type(array.dtype, dtype) if array.dtype.kind in "fc" else array.dtype
        return array.astype(widened, copy=False)

    return jax.tree.map(moved, tree, is_leaf=lambda node: isinstance(node, Traced))


def read(problem: Problem, layout: Layout, dtype: Any) -> tuple[Reading, Array]:
    """The reading, and the point that its problem is bound to."""
    x = np.zeros(layout.size, dtype)
    value = lambda leaf: value_of(leaf) if isinstance(leaf, Tracer) else None
    with eagerly(), np.errstate(all="ignore"):
        reading = _checked(Reading(on_host(problem, dtype)._bind(layout, x), x, None), x)
        if all(value(leaf) is None for leaf in jax.tree.leaves(problem)):
            return reading, x
        # Under `grad` the numbers are known. No choice may rest on them, as they move, but a refusal can.
        known, _ = read(
            jax.tree.map(lambda leaf: leaf if value(leaf) is None else value(leaf), problem), layout, dtype
        )
        proofs = [
            True,
            known.objective_proved,
            *(all(stated.proved for stated in owned) for owned in known.sets),
        ]
        records = tuple(
            own if proof else other for own, other, proof in zip(reading.records, known.records, proofs)
        )
        return reading if records == reading.records else Reading(reading.problem, x, records), x


def _stand_ins(problem: Problem) -> Iterator[Problem]:
    """With numbers of each sign in place of traced ones, if there are any and a function is curved."""
    leaves, structure = jax.tree.flatten(problem)
    if any(isinstance(leaf, Unknown) for leaf in leaves) and any(map(is_curved, walk(problem))):
        for sign in (1, -1):
            filled = [
                (sign * pattern(leaf.size, k)).reshape(leaf.shape).astype(leaf.dtype)
                if isinstance(leaf, Unknown)
                else leaf
                for k, leaf in enumerate(leaves)
            ]
            yield jax.tree.unflatten(structure, filled)


def _checked(reading: Reading, x: Array) -> Reading:
    """Functions of traced data are compared with their readings on stand-ins that the choices hold for."""
    for problem in itertools.islice(_stand_ins(reading.problem), 1):
        trial = Reading(problem, x, [Choices(record, checking=True) for record in reading.records])
        if trial.sound and any(choices.is_refuted for choices in trial.choices):
            return Reading(
                reading.problem, x, [Choices(is_refuted=each.is_refuted) for each in trial.choices]
            )
    return reading


def may_fail_in_a_lane(reading: Reading, x: Array) -> bool:
    """Whether a proof rests on traced numbers that a valid problem need not have."""
    with np.errstate(all="ignore"):
        trials = (Reading(problem, x, reading.records) for problem in _stand_ins(reading.problem))
        return not all(choices.holds_for_valid_data for trial in trials for choices in trial.choices)
