"""A slice of `benchmarks.reliability`: awkward starts and units, judged against convex reformulations."""

import pytest

from benchmarks.combinations import draws
from benchmarks.families import draw
from benchmarks.families.verdicts import examine

SLICE = [
    "cobb_douglas_conflict",
    "dea",
    "linear_redundant",
    "linear_no_interior",
    "linear_non_unique",
    "linear_one_variable",
    "sharpe_long_short",
    "omega",
    "max_min_sinr",
    "rational_fit",
    "roots",
    "products",
    "logarithms",
    "eigenvalue_ratio",
    "capped_norm",
    "sublevel",
    "semidefinite",
    "fixed_points",
    "numerator_wrong_sign",
]
# One variant of each combination in the first round, and a compiled one from each of three rounds.
COMBINATIONS = [
    *(
        number
        for number in range(0, draws.ROUND, draws.VARIANTS)
        if draws.kind_of(number) in ("read", "unread")
    ),
    *(rounds * draws.ROUND - 1 for rounds in (1, 2, 3)),
]


@pytest.mark.slow
@pytest.mark.parametrize("family", SLICE)
def test_family(family):
    verdict = examine(draw(family, 0))
    assert verdict.outcome == "solved", verdict


@pytest.mark.slow
@pytest.mark.parametrize("number", COMBINATIONS)
def test_combination(number):
    """An honest STALLED fails too. `python -m benchmarks.reliability --seed N --count 1` replays one."""
    drawn = draws.draw(number)
    verdict = examine(drawn.case, drawn.call)
    assert verdict.outcome == "solved", f"{drawn}: {verdict}"
