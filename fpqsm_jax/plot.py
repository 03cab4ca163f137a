"""Pictures of runs. Each function draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ._core.arrays import Array, to_numpy
from .problem import Problem
from .solution import History, Solution

try:
    from matplotlib import colors, patches, pyplot
except ImportError as error:
    raise ImportError("fpqsm_jax.plot needs Matplotlib. Install it with `pip install matplotlib`.") from error

__all__ = ["convergence", "heat_map", "path"]

_GRID = 200
_LEGEND_UP_TO = 12


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("solution has no history. Solve with history=1, or with a larger stride.")
    return jax.tree.map(to_numpy, solution.history)


def _names(labels: Sequence[str] | None, count: int, noun: str) -> list[str]:
    names = [f"{noun} {i}" for i in range(count)] if labels is None else list(labels)
    if len(names) != count:
        raise ValueError(f"labels has {len(names)} entries, but there are {count}. Give one for each {noun}.")
    return names


def _new_axes(width: float, height: float, columns: int = 1) -> Any:
    return pyplot.subplots(1, columns, figsize=(width, height), layout="constrained")[1]


def _error(values: Array, optimum: Any) -> np.ndarray:
    return np.abs(values - float(optimum)) / (abs(float(optimum)) or 1)


def _error_label(optimum: Any) -> str:
    return "relative error in value" if float(optimum) else "error in value"


def convergence(
    solution: Solution, optimum: Any = None, labels: Sequence[str] | None = None, axes: Any = None
) -> Any:
    """Value and violation against the step, on two axes; with `optimum`, the value's error instead.

    A batch has a colour and a label for each entry of its last axis, which in a sweep is the step rule.
    """
    history = _history(solution)
    count, length = (history.step.shape[-2] if history.step.ndim > 1 else 1), history.step.shape[-1]
    names = _names(labels, count, "run")
    left, right = axes = _new_axes(10, 3.6, 2) if axes is None else axes
    values = history.value if optimum is None else _error(history.value, optimum)
    steps, first_colour = history.step.reshape(-1, length), len(left.get_legend_handles_labels()[0])
    for panel, series in ((left, values), (right, history.violation)):
        for lane, line in enumerate(series.reshape(-1, length)):
            style = {
                "color": f"C{first_colour + lane % count}",
                "linewidth": 1.5 if len(steps) == count else 0.8,
            }
            panel.plot(steps[lane], line, label=names[lane] if lane < count else None, **style)
        panel.set(xlabel="step", xscale="log" if steps.max() > 100 else "linear")
        panel.grid(alpha=0.25)
    left.set(ylabel="value" if optimum is None else _error_label(optimum))
    if optimum is not None and (values > 0).any():
        left.set_yscale("log", nonpositive="mask")
    right.set(ylabel="violation")
    if (outside := history.violation[history.violation > 0]).size:
        # Linear near zero, so that feasible iterates show.
        floor = 10 ** np.floor(np.log10(max(outside.min(), 1e-8 * outside.max())))
        right.set_yscale("symlog", linthresh=floor)
        right.set_ylim(-0.2 * floor, 2 * outside.max())
    if labels is not None or 1 < count <= _LEGEND_UP_TO:
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes


def heat_map(
    grid: Solution, optimum: Any = None, labels: Sequence[str] | None = None, axes: Any = None
) -> Any:
    """A sweep's last values by start and step rule; with `optimum`, their errors on a log scale."""
    values = to_numpy(grid.value)
    if values.ndim != 2:
        raise ValueError(
            f"grid must have axes (starts, rules), got shape {values.shape}. Pass a sweep's result."
        )
    names = _names(labels, values.shape[1], "rule")
    axes = _new_axes(6.5, 4) if axes is None else axes
    if optimum is not None:
        values = np.maximum(_error(values, optimum), np.finfo(values.dtype).eps)
    image = axes.imshow(values, aspect="auto", norm=None if optimum is None else colors.LogNorm())
    axes.figure.colorbar(image, ax=axes, label="value" if optimum is None else _error_label(optimum))
    axes.set(xlabel="step rule", ylabel="start")
    axes.set_xticks(range(len(names)), names, rotation=0 if len(names) <= 8 else 90)
    axes.yaxis.get_major_locator().set_params(integer=True)
    return axes


def path(
    problem: Problem,
    solution: Solution,
    window: Any = None,
    labels: Sequence[str] | None = None,
    axes: Any = None,
) -> Any:
    """The iterates of a problem in two variables, over its level sets, with the infeasible part shaded.

    `window` is ((left, right), (bottom, top)).
    """
    points = _history(solution).x
    if not isinstance(points, np.ndarray) or points.shape[to_numpy(solution.status).ndim + 1 :] != (2,):
        raise ValueError(
            "path needs a problem whose x is a vector of two variables. Use convergence instead."
        )
    runs = points.reshape(-1, *points.shape[-2:])
    names = ["iterates"] if labels is None and len(runs) == 1 else _names(labels, len(runs), "run")
    if window is None:
        low, high = np.nanmin(runs, axis=(0, 1)), np.nanmax(runs, axis=(0, 1))
        margin = 0.25 * np.max(high - low) or 1.0
        window = np.c_[low - margin, high + margin]
    across, up = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window))
    measure = jax.jit(jax.vmap(lambda x: (problem.value(x), problem.violation(x))))
    values, violations = (np.reshape(v, across.shape) for v in measure(np.c_[across.ravel(), up.ravel()]))

    axes = _new_axes(7, 4.6) if axes is None else axes
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.r_[1:10, 9.7, 0.3] / 10))
    contours = axes.contour(across, up, np.ma.masked_invalid(values), levels, colors="0.45", linewidths=0.7)
    axes.clabel(contours, fontsize=7, fmt="%.3g")
    cell = 0.7 * np.max(np.diff(window)) / _GRID  # so that an equality shows as a thin strip
    axes.contourf(across, up, violations.clip(max=3 * cell), [cell, 4 * cell], colors="0.88")
    for run, name in zip(runs, names):
        (line,) = axes.plot(*run.T, marker=".", markersize=3, linewidth=1, label=name)
        axes.plot(*run[-1], marker="*", markersize=12, color=line.get_color(), markeredgecolor="black")
    handles = axes.get_legend_handles_labels()[0][:_LEGEND_UP_TO]
    handles.append(patches.Patch(color="0.88", label="infeasible"))
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes.set(xlabel="x[0]", ylabel="x[1]", xlim=window[0], ylim=window[1])
    return axes
