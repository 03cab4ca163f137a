"""Reading a job once, on the host, to settle its program's structure and its methods."""

import collections
from typing import Any

import jax

from ..methods.automatic import Plan, owner, plan
from ..program.recording import Recorded, may_fail_in_a_lane, read, recorded
from .run import Job

_REMEMBERED = 512
_plans: collections.OrderedDict[Any, tuple[Any, Plan]] = collections.OrderedDict()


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
        reading, x = read(job.problem, job.layout, job.x.dtype)
        with jax.core.eval_context():
            found = (
                reading.records,
                plan(reading.problem, x, reading.proved and not may_fail_in_a_lane(reading)),
            )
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
