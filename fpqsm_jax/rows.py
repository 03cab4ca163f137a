"""One row of a batch, and the shorter programs that most rows need no more than."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp

from ._core.compiling import compiled
from .driver.chunks import Stage
from .driver.run import Job
from .driver.search import UNFINISHED
from .driver.segments import Options
from .functions.code import Code, plain
from .methods.base import RUNNING
from .methods.newton import Pivoting
from .solution import Solution
from .solve import solve_job

_UNPIVOTED = UNFINISHED - 1

Shared = tuple[list[Any], list[Any]]
"""What the code closes over, and the job's leaves with None for each that depends on the row."""


def merged(fixed: list[Any], varying: list[Any]) -> list[Any]:
    """`fixed`, with each None replaced by the next of `varying`."""
    remaining = iter(varying)
    return [next(remaining) if leaf is None else leaf for leaf in fixed]


@dataclass(frozen=True)
class Row:
    code: Code  # from one row of data to those leaves of its job that depend on it
    structure: Any
    options: Options
    pivots: bool  # whether to try them before the interior-point method
    barriers: bool  # whether its speed rests on them, as that of `Newton` does

    @property
    def stages(self) -> list[Stage]:
        draft = replace(self, options=self.options._replace(first_stage_only=True))
        ended = lambda status: lambda so_far: so_far.status == status
        stepping = [Stage(replace(draft, pivots=False), ended(_UNPIVOTED), self._alone)] * self.pivots
        return [Stage(draft), *stepping, Stage(replace(self, pivots=False), ended(UNFINISHED))]

    def __call__(self, shared: Shared, row: list[Any]) -> Solution:
        job, is_draft = _job_of(self, shared, row), self.options.first_stage_only
        if self.pivots:
            job = job._replace(method=Pivoting(falls_back=not is_draft))
        solution = solve_job(job, self.options)
        if self.pivots and is_draft:
            is_left = (solution.state.inner.status == RUNNING) & (solution.steps == 0)
            solution = solution._replace(status=jnp.where(is_left, _UNPIVOTED, solution.status))
        keeps_state = job.method is not None and job.method.fixed_budget
        return solution if keeps_state else solution._replace(state=None)

    def _alone(self, shared: Shared, row: list[Any]) -> Solution:
        """As `solve` would, and so at first on NumPy."""
        job = _job_of(self, shared, row)
        job = job._replace(problem=job.problem.plain, method=None)
        return solve_job(job, self.options._replace(compiled=None))._replace(state=None)


@compiled("lane")
def _job_of(lane: Row, shared: Shared, row: list[Any]) -> Job:
    closed_over, fixed = shared
    values = lane.code.run(closed_over, row, plain)
    return lane.structure.unflatten(map(jnp.asarray, merged(fixed, [values[s] for s in lane.code.results])))
