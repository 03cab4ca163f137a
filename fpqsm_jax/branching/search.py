"""What a search has found, and what is left of its budget."""

import copy
import time

import numpy as np

from ..conic import Settings
from ..driver.progress import progress_bar
from ..driver.segments import Options
from ..solution import Cause
from .judge import Judge

DEFAULT_NODES = 200_000  # minutes of the quickest nodes; unbounded whole numbers can make a tree endless
_REDRAW = 0.1  # seconds


class Search:
    """Values and bounds are in the sign that is minimised."""

    def __init__(self, judge: Judge, options: Options) -> None:
        self.judge, self.value = judge, np.inf
        self.x: np.ndarray | None = None
        self.bound, self.negligible, self.nodes = -np.inf, 0.0, 0
        self.dropped = np.inf  # no point that was cut off has a lower value
        self.stopped = Cause.NONE
        self._most = DEFAULT_NODES if options.time_limit is None else np.inf
        self._most = self._most if options.max_steps is None else options.max_steps
        self._deadline = time.perf_counter() + (options.time_limit or np.inf)
        self._bar = progress_bar(options.max_steps, True, "node") if options.progress else None
        self._drawn = -np.inf

    def continued(self, judge: Judge) -> "Search":
        """A search of another problem, with what is left of the budget."""
        other = copy.copy(self)
        other.judge, other.x, other.value, other.bound = judge, None, np.inf, -np.inf
        other._bar, other.dropped = None, np.inf
        return other

    @property
    def nodes_left(self) -> float:
        return self._most - self.nodes

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

    def goes_on(self) -> bool:
        if self.nodes_left <= 0 or self.seconds_left <= 0:
            self.stopped = Cause.NODE_LIMIT if self.nodes_left <= 0 else Cause.SEARCH_TIME_LIMIT
        return self.stopped == Cause.NONE and self.value > -np.inf

    def offer(self, x: np.ndarray | None, is_judged: bool = False) -> bool:
        """Make a point that keeps the discrete rules the incumbent, if it is better and feasible."""
        if x is None or not (value := self.judge.value(x)) < self.value:
            return False
        if is_better := is_judged or self.judge.is_feasible(x):
            self.x, self.value = x, value
        return is_better

    def closes(self, bound: float, share: float = Settings.safety) -> bool:
        """Whether the incumbent is within this share of tol of the bound. The rest is left for rounding."""
        if self.x is None:
            return bound == np.inf
        gap = self.value - bound
        return gap <= share * self.judge.tol * abs(self.value) or max(gap, abs(self.value)) <= self.negligible

    def cutoff(self) -> float:
        """A value that closes the gap, for a caller that is about to drop the points above it."""
        self.dropped = self.value - Settings.safety**2 * self.judge.tol * abs(self.value)
        return self.dropped

    def is_due(self) -> bool:
        return self._bar is not None and time.perf_counter() > self._drawn + _REDRAW

    def show(self) -> None:
        if self._bar is not None:
            sign, self._drawn = self.judge.sign, time.perf_counter()
            best, bound = sign * self.value, sign * min(self.bound, self.value)
            self._bar.n = self.nodes
            self._bar.set_postfix_str(f"incumbent {best:.9g}, bound {bound:.9g}")

    def close(self) -> None:
        if self._bar is not None:
            self.show()
            self._bar.close()
