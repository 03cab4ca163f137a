"""One row of the comparison, and the rule that says whether its target is met."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from benchmarks.timing import duration, markdown_table

TOL = 1e-6


@dataclass(frozen=True)
class Effort:
    repeats: int
    peer_seconds: float  # the time limit of a slow peer
    quick: bool = False


@dataclass(frozen=True)
class Measured:
    seconds: float
    error: float = math.nan  # relative, covering both value and feasibility; never the solver's own figure
    compilation: float = math.nan
    cut_off: bool = False  # stopped by its time limit, so `seconds` is a lower bound
    note: str = ""


@dataclass(frozen=True)
class Row:
    work: str
    ours: Measured
    peer_name: str
    peer: Measured
    speedup: float = math.nan  # the target, if there is one: peer time over ours
    allowance: float = math.nan  # or: seconds that ours may take beyond the peer
    tolerance: float = TOL

    def comparison(self) -> tuple[str, str, str]:
        """What was measured, the target, and the verdict. An inaccurate answer of ours always loses."""
        accurate = self.ours.error <= self.tolerance
        if not math.isnan(self.allowance):
            extra = self.ours.seconds - self.peer.seconds
            verdict = "met" if accurate and extra <= self.allowance else "lost"
            return f"{duration(extra)} more", f"≤ {duration(self.allowance)} more", verdict
        ratio = self.peer.seconds / self.ours.seconds
        figure = "-" if math.isnan(ratio) else f"{ratio:,.{0 if ratio >= 100 else 2}f}×"
        if math.isnan(self.speedup):
            return "-", "-", "-" if accurate else "lost"
        if accurate and ratio >= self.speedup:
            verdict = "met"
        elif accurate and (self.peer.cut_off or math.isnan(ratio)):
            verdict = "peer did not finish"
        else:
            verdict = "lost"
        return ("> " if self.peer.cut_off else "") + figure, f"≥ {self.speedup:.3g}×", verdict


def cells(measured: Measured) -> list[str]:
    error = "-" if math.isnan(measured.error) else f"{measured.error:.1e}"
    return [("> " if measured.cut_off else "") + duration(measured.seconds), error]


def table(rows: Iterable[Row]) -> str:
    header = ["Work", "Our time", "Our error", "Compilation", "Peer", "Peer time", "Peer error"]
    body = [
        [
            row.work + (f" ({row.ours.note})" if row.ours.note else ""),
            *cells(row.ours),
            duration(row.ours.compilation),
            row.peer_name + (f" ({row.peer.note})" if row.peer.note else ""),
            *cells(row.peer),
            *row.comparison(),
        ]
        for row in rows
    ]
    return markdown_table([*header, "Ratio", "Target", "Result"], body)
