"""A slice of `benchmarks.reliability`: awkward starts and units, judged against convex reformulations."""

import pytest

from benchmarks.reliability import draw, examine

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


@pytest.mark.slow
@pytest.mark.parametrize("family", SLICE)
def test_family(family):
    verdict = examine(draw(family, 0))
    assert verdict.outcome == "solved", verdict
