"""The three experiments of Hishinuma and Iiduka, and the guarantees of their Appendix G.

The paper's own instances are unpublished, so these are fresh draws from its distributions.
"""

from typing import Any, NamedTuple

import numpy as np

from ._core.arrays import Array
from ._core.checks import FRACTION, NONNEGATIVE, POSITIVE, enforce, whole_number
from ._core.layout import Layout
from .functions import bind_functions
from .objectives import CobbDouglas
from .problem import Problem
from .sets import Box, LeastViolation, Polyhedron
from .steps import Rule, as_rule, constant, diminishing

__all__ = [
    "Experiment",
    "bounded",
    "conflicting",
    "radius_bound",
    "residual_bound",
    "step_rules",
    "unbounded",
    "value_bound",
]


class Experiment(NamedTuple):
    problem: Problem
    starts: np.ndarray  # 8 points of [0, 100]ⁿ


def step_rules() -> dict[str, Rule]:
    """The paper's six step rules, by name."""
    sizes = (0.1, 0.01, 0.001)
    return {f"{v}": constant(v) for v in sizes} | {f"{c}/k": diminishing(c) for c in sizes}


def _draw(seed: int, n: int, m: int) -> tuple[CobbDouglas, np.ndarray, np.ndarray, np.ndarray]:
    """The objective, the rows, two draws from [0, 1)·‖row‖ for each row, and the starts."""
    n, m = whole_number("n", n, 1), whole_number("m", m, 1)
    rng = np.random.default_rng(seed)
    up_to = lambda top, size=None: top * (1 - rng.random(size))
    shares = up_to(1, n)
    objective = CobbDouglas(up_to(10), shares / shares.sum(), up_to(10, n), up_to(10))
    rows = rng.random((m, n))
    return objective, rows, np.linalg.norm(rows, axis=1) * rng.random((2, m)), 100 * rng.random((8, n))


def unbounded(seed: int = 0, n: int = 100, m: int = 100) -> Experiment:
    """Section 4.1: lower funding limits only. The supremum is not attained."""
    objective, rows, (low, _), starts = _draw(seed, n, m)
    return Experiment(Problem(objective, [Polyhedron(rows, 25 * low, np.inf)], Box(0, np.inf), True), starts)


def bounded(seed: int = 0, n: int = 100, m: int = 100) -> Experiment:
    """Section 4.2: two-sided funding limits, and factors of at most 100."""
    objective, rows, (low, high), starts = _draw(seed, n, m)
    limits = Polyhedron(rows, 25 * low, 100 * np.linalg.norm(rows, axis=1) - 25 * high)
    return Experiment(Problem(objective, [limits], Box(0, 100), True), starts)


def conflicting(seed: int = 0, n: int = 100, m: int = 100) -> Experiment:
    """Section 4.3: limits that conflict. At the paper's size the best compromise forces most factors
    to zero, so the efficiency is 0 on all of it. `solve` says so.
    """
    objective, rows, limits, starts = _draw(seed, n, m)
    limits[:, 0] = np.sort(limits[:, 0])[::-1]  # at least one row conflicts
    factors = Box(0, np.inf)
    compromise = LeastViolation([Polyhedron(rows, *(100 * limits))], within=factors)
    return Experiment(Problem(objective, [compromise], factors, True), starts)


def _sequences(step_size: Any, steps: int, distance: float, averaging: Any) -> tuple[Array, Array]:
    enforce("distance", np.asarray(distance), NONNEGATIVE)
    k, zero = np.arange(1, whole_number("steps", steps, 1) + 1), np.zeros(())
    rules = as_rule("step_size", step_size), as_rule("averaging", averaging, FRACTION)
    rules = bind_functions(rules, lambda function: function.bind(Layout.of(zero), zero))
    v, alpha = (np.broadcast_to(rule._along(k, zero), k.shape) for rule in rules)
    return v, alpha


def radius_bound(step_size: Any, steps: int, distance: float, averaging: Any = 0.5) -> float:
    """Lemma G.1: a bound on the radius of the largest ball around the optimum in which every point
    beats all of the first `steps` iterates. `distance` is at least ‖x₁ − x*‖.

    It is (distance² + Σ(1 − αₖ)vₖ²) / (2·Σ(1 − αₖ)vₖ), from which Propositions G.3 and G.4 follow.
    """
    v, alpha = _sequences(step_size, steps, distance, averaging)
    return float((distance**2 + (1 - alpha) @ v**2) / (2 * (1 - alpha) @ v))


def value_bound(
    step_size: Any, steps: int, distance: float, lipschitz: float, degree: float = 1.0, averaging: Any = 0.5
) -> float:
    """Theorem G.1: the best of the first `steps` values is at most this far above the minimum, if
    |f(x) − f(x*)| ≤ lipschitz·‖x − x*‖^degree. That iterate need not be feasible.
    """
    enforce("lipschitz", np.asarray(lipschitz), NONNEGATIVE)
    enforce("degree", np.asarray(degree), POSITIVE)
    return lipschitz * radius_bound(step_size, steps, distance, averaging) ** degree


def residual_bound(step_size: Any, steps: int, distance: float, averaging: Any = 0.5) -> float:
    """Theorem G.2: a bound on the mean of ‖xₖ − T(xₖ)‖² over the first `steps` iterates, if each has a
    value above the minimum. It falls like 1/steps when Σvₖ² is finite.
    """
    v, alpha = _sequences(step_size, steps, distance, averaging)
    moves = (distance**2 + (1 - alpha) @ v**2) / np.min(alpha * (1 - alpha))
    return float(2 * (moves + v @ v) / steps)
