"""Reading a job once, on the host, to settle its program's structure and its methods."""

import collections
import hashlib
from typing import Any

import jax
import numpy as np

from ..methods.automatic import Plan, owner, plan
from ..program.reading import Reading
from ..program.recording import Recorded, may_fail_in_a_lane, read, recorded
from .run import Job

_REMEMBERED = 512
_plans: collections.OrderedDict[Any, tuple[Any, Plan]] = collections.OrderedDict()


def shape_of(job: Job) -> Any:
    leaves, structure = jax.tree.flatten(job.problem)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), job.layout, job.x.dtype


def numbers_of(job: Job) -> Any:
    """The shape, and a digest of the numbers that are known. The others are given as shapes."""
    digest, known = hashlib.sha1(usedforsecurity=False), []
    for leaf in jax.tree.leaves(job.problem):
        known.append(not isinstance(leaf, jax.ShapeDtypeStruct))
        digest.update(np.ascontiguousarray(leaf).data if known[-1] else b"")
    return shape_of(job), tuple(known), digest.digest()


def _decided(job: Job) -> tuple[Reading, Plan]:
    reading, x = read(job.problem, job.layout, job.x.dtype)
    with jax.core.eval_context():
        is_firm = reading.proved and not may_fail_in_a_lane(reading, x)
        return reading, plan(reading.problem, x, is_firm)


def planned(job: Job, key: Any = None) -> tuple[Job, Any]:
    """The job with its choices recorded and a concrete method, and the method to try if that gives no answer.

    With a `key`, the choices are those made for the last problem that had it. The run checks them.
    """
    if isinstance(job.problem, Recorded):
        return job, job.problem.second
    if (found := _plans.get(key)) is None:
        reading, methods = _decided(job)
        found = reading.records, methods
        if key is not None and not reading.refusals:  # other numbers may prove what these could not
            _plans[key] = found
            while len(_plans) > _REMEMBERED:
                _plans.popitem(last=False)
    records, (first, second) = found
    resumed = None if job.resumed is None else owner(job.resumed)
    if job.method is not None:
        first, second = job.method, None
    elif resumed is not None and type(resumed) is not type(first):
        first, second = resumed, None
    return job._replace(problem=recorded(job.problem, records, second, job.x.dtype), method=first), second


def forget(job: Job) -> None:
    _plans.pop(shape_of(job), None)
