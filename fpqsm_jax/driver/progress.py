"""Progress bars, for terminals and notebooks."""

import importlib.util
from typing import Any

import jax
import numpy as np

from .._core.arrays import Array


def progress_bar(total: int | None, shown: bool, unit: str = "step") -> Any:
    if not shown:
        return _Silent()
    # Slow to import, and seldom needed. In a notebook without ipywidgets, `auto` warns before it gives text.
    module = importlib.import_module("tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm")
    return module.tqdm(total=total, unit=unit)


class _Silent:
    def update(self, count: int) -> None:
        pass

    def close(self) -> None:
        pass


def report_from_device(done: Array, total: int) -> None:
    """Move a bar from inside compiled code."""
    bars: list[Any] = []

    def show(done: np.ndarray) -> None:
        if not bars:
            bars.append(progress_bar(total, True))
        bars[0].update(int(done) - bars[0].n)
        if done >= total:
            bars.pop().close()

    jax.debug.callback(show, done)
