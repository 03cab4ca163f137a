"""Reading a job once, on the host, to settle its program's structure and its methods."""

import collections
from typing import Any

import jax
import numpy as np

from .._core.arrays import Array
from ..functions.bound import Traced
from ..functions.hosted import Hosted
from ..methods.automatic import Plan, owner, plan
from ..program.reading import Reading, Recorded, recorded
from ..reading.walk import Unknown
from .run import Job

_REMEMBERED = 512
_plans: collections.OrderedDict[Any, tuple[Any, Plan]] = collections.OrderedDict()


def _known(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct):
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


def read(job: Job) -> tuple[Reading, Array]:
    """The job's problem, read with whatever numbers are known, and the point that it is bound to."""
    x = np.zeros(job.layout.size, job.x.dtype)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return Reading(on_host(job.problem, x.dtype)._bind(job.layout, x), x, None), x


def shape_of(job: Job) -> Any:
    leaves, structure = jax.tree.flatten(job.problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), job.layout, job.x.dtype


def planned(job: Job, afresh: bool = True) -> tuple[Job, Any]:
    """The job with its choices recorded and a concrete method, and the method to try if that gives no answer.

    Unless `afresh`, the choices are those made for the last problem of this shape. The run checks them.
    """
    if isinstance(job.problem, Recorded):
        return job, job.problem.second
    key = None if afresh else shape_of(job)
    if (found := _plans.get(key)) is None or afresh:
        reading, x = read(job)
        reading = _with_values(job, reading, x)
        with jax.core.eval_context():
            found = reading.records, plan(reading.problem, x, reading.proved and not _has_unknown_code(job))
        if key is not None and not reading.refusals:  # other numbers may prove what these could not
            _plans[key] = found
            while len(_plans) > _REMEMBERED:
                _plans.popitem(last=False)
    records, (first, second) = found
    resumed = None if job.resumed is None else owner(job.resumed)
    if job.method is not None or (resumed is not None and type(resumed) is not type(first)):
        first, second = job.method or resumed, None
    return job._replace(problem=recorded(job.problem, records, second, job.x.dtype), method=first), second


def _with_values(job: Job, reading: Reading, x: Array) -> Reading:
    """Under `grad` the numbers are known. No choice may rest on them, as they move, but a refusal can."""
    value = lambda leaf: leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
    if all(value(leaf) is None for leaf in jax.tree.leaves(job.problem)):
        return reading
    known, _ = read(jax.tree.map(lambda leaf: leaf if value(leaf) is None else value(leaf), job))
    proofs = [True, known.objective_proved, *(all(stated.proved for stated in owned) for owned in known.sets)]
    records = tuple(
        own if proof else other for own, other, proof in zip(reading.records, known.records, proofs)
    )
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return reading if records == reading.records else Reading(reading.problem, x, records)


def forget(job: Job) -> None:
    _plans.pop(shape_of(job), None)


def _has_unknown_code(job: Job) -> bool:
    """Whether a function closes over traced numbers, so that its proof may fail in some lane."""
    functions = jax.tree.leaves(job.problem, is_leaf=lambda node: isinstance(node, Traced))
    arrays = [
        array
        for function in functions
        if isinstance(function, Traced) and not function.facts.affine
        for array in function.arrays
    ]
    return any(isinstance(_known(array), Unknown) for array in arrays)
