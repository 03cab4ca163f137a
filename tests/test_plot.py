import numpy as np
import pytest
from common import close
from matplotlib import pyplot

import fpqsm_jax as fp

PROBLEM = fp.Problem(fp.CappedNorm(9), [fp.Ball([3, 4], 2)])


@pytest.fixture(scope="module")
def grid():
    yield fp.sweep(PROBLEM, np.array([[6.0, 6], [0, 5], [5, 0]]), [0.5, 0.1], max_steps=200, history=2)
    pyplot.close("all")


def test_convergence(grid):
    left, right = fp.plot.convergence(grid, optimum=3, labels=["long", "short"])
    close(left.lines[3].get_ydata(), abs(grid.history.value[1, 1] - 3) / 3, 1e-15)
    close(right.lines[3].get_ydata(), grid.history.violation[1, 1], 1e-15)
    assert left.get_yscale() == "log"
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["long", "short"]


def test_heat_map(grid):
    close(fp.plot.heat_map(grid).images[0].get_array(), grid.value, 0)
    with pytest.raises(ValueError, match="labels has 1"):
        fp.plot.heat_map(grid, labels=["only"])


def test_path(grid):
    close(fp.plot.path(PROBLEM, grid).lines[0].get_xydata(), grid.history.x[0, 0], 0)
