"""The convex problem of a node: the user's, with bounds in place of its discrete sets."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from ..conic import Scales, Settings
from ..dispatch import solve_job
from ..driver.run import Job
from ..driver.segments import Options
from ..methods.newton.sequence import is_far_out
from ..methods.newton.stages import x_sizes
from ..objectives import LinearFractional
from ..reduce import diagnosis
from ..reduce.assembly import Role
from ..reduce.recording import on_host, recorded
from ..reduce.reduction import Reduction, suits
from ..solution import Cause, Multipliers, Solution, Status
from .bounds import RegionRows, within
from .discrete import Region, Rules
from .judge import LOOSEST, Judge
from .programs import Answer, Family
from .search import Search

_NODE_SHARE = 0.2  # of tol, for a node's own error


class Relaxed(NamedTuple):
    region: Region  # the node's, or a part of it that holds all its points that beat the incumbent
    bound: float  # −∞ if nothing is known
    x: np.ndarray | None = None
    warm: Any = None
    negligible: float = 0.0
    is_judged: bool = False  # x has passed an ordinary solve's judge
    is_final: bool = False  # no division would raise the bound


class Verdict(NamedTuple):
    status: Status
    cause: Cause = Cause.NONE
    multipliers: Multipliers | None = None
    conflict: Array | None = None


class Relaxation:
    """A node is a `Program` of one family. Where the problem is not one fixed program, or that gives no plain
    optimum, it is an ordinary solve.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.tol, self.size = job, float(job.tol), job.layout.size
        self.eps, self.node_tol = float(np.finfo(job.x.dtype).eps), min(_NODE_SHARE * self.tol, LOOSEST)
        origin, far = np.zeros(self.size), np.full(self.size, np.inf)
        self.problem = on_host(job.problem, np.float64)._bind(job.layout, origin)
        self.rules, self.convex = Rules(self.problem, self.size, self.eps), within(self.problem, -far, far)
        self.reduction = self._reduced(origin)
        self.proved, self.width = False, self.size
        self._stated = self.whole = Region(-far, far, np.zeros(self.size, bool))
        if self.reduction is not None:
            reading, self.width = self.reduction.reading, self.reduction.rows.width
            self.proved = bool(reading.proved and self.convex.objective._quasiconvex(np.asarray(self.tol)))
            self._stated = self.whole._replace(
                lower=np.asarray(reading.lower), upper=np.asarray(reading.upper)
            )
            self.whole = self.whole._replace(
                lower=np.asarray(reading.extent.lower), upper=np.asarray(reading.extent.upper)
            )
        self.root = self.rules.tightened(self.whole)

    def _reduced(self, origin: np.ndarray) -> Reduction | None:
        if not suits(self.convex, origin):
            return None
        return Reduction(recorded(self.convex, None, self.job.x.dtype), origin)  # type: ignore[arg-type]

    @functools.cached_property
    def scales(self) -> Scales:
        assert self.reduction is not None
        return self.reduction.scales()

    @functools.cached_property
    def judge(self) -> Judge:
        sizes = np.full(self.size, np.abs(self.job.x).max() or 1.0)
        if self.proved and self.reduction is not None:
            sizes = np.asarray(x_sizes(self.reduction, self.scales))
        convex = None if self.reduction is None else self.convex
        return Judge(convex, self._minimised, self.problem._sign, sizes, self.tol, self.job.x.dtype)

    def _minimised(self, x: np.ndarray) -> Any:
        return self.problem._sign * self.problem._value(x)

    @functools.cached_property
    def rows(self) -> RegionRows:
        assert self.reduction is not None
        return RegionRows(self.problem, self.reduction, self.rules, self.whole)

    @functools.cached_property
    def family(self) -> Family | None:
        reduction = self.reduction
        if (
            reduction is None
            or not (self.proved and reduction.is_fixed)
            or reduction.goal.log_weights is not None
        ):
            return None
        return Family(reduction.program(reduction.optimum), self.scales, self.node_tol, self.eps)

    @property
    def any_point(self) -> Job:
        """The job of finding a feasible point."""
        nothing = LinearFractional(*np.array([0, 0, 0, 1], self.job.x.dtype))
        return self.job._replace(problem=self.job.problem._replace(objective=nothing, maximize=False))

    def choice_at(self, point: np.ndarray) -> Region:
        return self.rules.choice_at(self.root or self.whole, point)

    def point(self, region: Region, z: np.ndarray | None, unit: int) -> np.ndarray | None:
        if z is None or not z[unit] > 0:
            return None
        return np.clip(z[: self.size] / z[unit], region.lower, region.upper)

    def ordinary(self, region: Region) -> Solution:
        lower = np.where(
            (region.lower > self._stated.lower) | (region.lower == region.upper), region.lower, -np.inf
        )
        upper = np.where(
            (region.upper < self._stated.upper) | (region.lower == region.upper), region.upper, np.inf
        )
        dtype = self.job.x.dtype
        problem = within(self.job.problem, lower.astype(dtype), upper.astype(dtype))
        job = self.job._replace(problem=problem, tol=np.asarray(Settings.safety * self.tol, dtype), warm=None)
        solution = solve_job(job, Options(None, 0, False, None, None))
        if int(solution._cause) == Cause.INTERRUPTED:
            raise KeyboardInterrupt
        return solution

    def diagnosis(self, region: Region) -> Verdict:
        found = self.ordinary(region)
        return Verdict(
            Status(int(found.status)), Cause(int(found._cause)), found.multipliers, found._conflict
        )

    def start(self, search: Search) -> Verdict | None:
        """An ordinary solve's verdict, if it leaves nothing to search for."""
        if self.proved and self.reduction is not None:
            reading, bottoms = self.reduction.reading, self.reduction.goal.bottoms
            if (
                bottoms is None
                or not reading.denominator_may_change_sign
                or (reading.reader.range(bottoms).lower > 0).all()
            ):
                return None
        status, cause, *_ = self.diagnosis(self.root or self.whole)
        return (
            Verdict(status, cause) if status == Status.NOT_QUASICONVEX and cause != Cause.NUMERATOR else None
        )

    def solve(self, region: Region, warm: Any, search: Search) -> Relaxed:
        if (region.lower == region.upper).all() and self.reduction is not None:
            value = self.judge.value(region.lower) if self.judge.is_feasible(region.lower) else np.nan
            return (
                Relaxed(region, np.inf)
                if np.isnan(value)
                else Relaxed(region, value, region.lower, is_final=True)
            )
        if self.family is None or self.reduction is None:
            return self._by_ordinary_solve(region, search)
        answer = self.family.solve(self.rows.question(region, self.size), warm)
        if answer.bound == np.inf:  # where the numerator is held at 1, it may just have the wrong sign
            return Relaxed(region, 0.0 if self.reduction.goal.is_reciprocal else np.inf, is_final=True)
        if (x := self.point(region, answer.z, self.size)) is None or not self._is_plain(answer):
            return self._by_ordinary_solve(region, search)
        bound, above = (self.objective(answer.bound + shift)[0] for shift in (0, answer.negligible))
        if self.reduction.goal.is_reciprocal and answer.bound <= answer.negligible:  # no risk
            return (
                Relaxed(region, -np.inf, x, answer)
                if self.rules.halves(region)
                else self._by_ordinary_solve(region, search)
            )
        return Relaxed(region, bound, x, answer, above - bound)

    @functools.cached_property
    def bending(self) -> tuple[Any, Any]:
        """Whether the denominator is convex, and whether it is concave. Neither holds of an affine one."""
        assert self.reduction is not None
        return diagnosis.bending(self.reduction, np.zeros(self.size))

    def _is_plain(self, answer: Answer) -> bool:
        """A convex denominator needs a negative ratio, and a concave one a ratio that is not."""
        assert answer.z is not None
        is_convex, is_concave = self.bending
        is_far = is_far_out(answer.z, self.scales, self.size, self.node_tol)
        return not (is_far or (is_concave if answer.bound < -2 * answer.negligible else is_convex))

    def objective(self, value: float) -> tuple[float, float]:
        assert self.reduction is not None
        reported, rate = self.reduction.objective(np.asarray(value), np.ones(()))
        return float(reported), float(rate)

    def _by_ordinary_solve(self, region: Region, search: Search) -> Relaxed:
        solution = self.ordinary(region)
        status, value = int(solution.status), self.problem._sign * float(solution.value)
        x = np.clip(np.asarray(self.job.layout.ravel(solution.x), float), region.lower, region.upper)
        if status == Status.OPTIMAL:
            gap = float(solution.gap) if np.isfinite(solution.gap) else 0.0
            # The judge passes a gap beyond tol only for a value that is zero to rounding.
            negligible = 2 * max(gap, abs(value)) * (gap > self.tol * abs(value))
            return Relaxed(region, value - gap, x, None, negligible, is_judged=True)
        if status == Status.INFEASIBLE:
            return Relaxed(region, np.inf)
        if int(solution._cause) == Cause.NUMERATOR:  # all ratios are above 0, or the least is below it
            return Relaxed(region, 0.0 if value > 0 else -np.inf, x, is_final=value > 0 or search.value < 0)
        is_chosen = not self.rules.halves(region) and (region.lower == region.upper)[self.rules.whole].all()
        if status == Status.UNBOUNDED and is_chosen:
            search.x, search.value = x, -np.inf
        return Relaxed(region, -np.inf, is_final=status == Status.NOT_QUASICONVEX)

    def sharper(self, leaf: Relaxed, search: Search) -> float:
        """A node is solved to a share of its terms, which is not enough where they cancel in the value."""
        found = self._by_ordinary_solve(leaf.region, search)
        search.offer(found.x, found.is_judged)
        search.negligible = max(search.negligible, found.negligible)
        return found.bound

    def split(self, found: Relaxed, search: Search) -> list[Region]:
        """A division for the objective's sake."""
        return []

    def improve(self, point: np.ndarray, search: Search) -> None:
        """Offer the best point with the same discrete choice."""
        found = self.solve(self.choice_at(point), None, search)
        if search.offer(found.x, found.is_judged):
            search.negligible = max(search.negligible, found.negligible)

    def polished(self, x: np.ndarray, search: Search) -> tuple[np.ndarray, Multipliers | None]:
        """The optimum with the discrete choice of x, and its multipliers."""
        region = self.choice_at(x)
        if self.family is not None:
            answer = self.family.solve(self.rows.question(region, self.size))
            if (point := self.point(region, answer.z, self.size)) is not None:
                assert answer.z is not None and answer.dual is not None
                rate = answer.z[self.size] * self.objective(answer.bound)[1]
                return point, self.rows.multipliers(rate * answer.dual, point)
        solution = self.ordinary(region)
        if int(solution.status) != Status.OPTIMAL:
            return x, None
        point = np.asarray(self.job.layout.ravel(solution.x), float)
        return np.clip(point, region.lower, region.upper), solution.multipliers

    @property
    def only_limits(self) -> bool:
        """Whether a node's program is empty only if its limits are, whatever the objective's domain."""
        return (
            self.reduction is not None
            and not self.reduction.rows.having(~(Role.SET | Role.UNIT | Role.SIZING)).any()
        )
