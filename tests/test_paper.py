"""The paper's claims, on runs. The cone is 1-Lipschitz, and its constrained minimum is 1 at OPTIMUM."""

import numpy as np
import pytest
from common import close

import fpqsm_jax as fp

OPTIMUM, START, STEPS = np.array([0.6, 0.8]), np.array([6.0, 1.0]), 2000
CONE = fp.Problem(fp.CappedNorm(np.inf), [fp.HalfSpace(-OPTIMUM, -1)], fp.Box(-10, 10))
FREE = fp.Problem(
    CONE.objective, [fp.HalfSpace(-OPTIMUM, 0)], CONE.domain
)  # with its minimum 0 at the origin
RULES = [fp.diminishing(0.2, 0), fp.diminishing(0.02, 0), fp.diminishing(1), fp.diminishing(0.5, 0.6)]


def iterates(problem, rule):
    run = fp.solve(problem, START, method=fp.FPQSM(rule), max_steps=STEPS, history=1)
    return np.vstack([START, run.history.x]), np.r_[0, run.history.residual]


def test_a_long_step_bounces_between_halves():
    run = fp.solve(fp.Problem(fp.CappedNorm(1)), [1.5], method=fp.FPQSM(2), max_steps=6, history=1)
    close(run.history.x[:, 0], [0.5, -0.5] * 3, 1e-15)


@pytest.mark.parametrize("rule", RULES)
def test_lemma_3_1(rule):
    x, _ = iterates(CONE, rule)
    v, excess = rule(np.arange(1, STEPS + 1)), np.linalg.norm(x[:-1], axis=1) - 1
    squares = np.sum((x - OPTIMUM) ** 2, axis=1)
    assert (excess > 0).sum() > 20
    assert (squares[1:] <= squares[:-1] - v * excess + v**2 / 2 + 1e-12)[excess > 0].all()


@pytest.mark.parametrize("v", [0.2, 0.02])
def test_theorem_3_1(v):
    for problem, least in ((CONE, 1), (FREE, 0)):
        x, residuals = iterates(problem, fp.diminishing(v, 0))
        assert np.linalg.norm(x[-100:], axis=1).min() <= least + v / 2 + 1e-12
        assert residuals[-100:].min() ** 2 <= v


@pytest.mark.parametrize("rule", RULES)
def test_appendix_g_bounds_hold(rule):
    x, residuals = iterates(CONE, rule)
    excess, distance = np.linalg.norm(x, axis=1) - 1, np.linalg.norm(START - OPTIMUM)
    above = np.argmax(np.r_[excess, 0] <= 0)
    for k in (1, 10, 100, STEPS):
        # For this cone the radius of Definition G.1 is the best excess itself.
        assert excess[:k].min() <= fp.paper.radius_bound(rule, k, distance)
        assert excess[:k].min() <= fp.paper.value_bound(rule, k, distance, lipschitz=1)
        assert np.mean(residuals[: min(k, above)] ** 2) <= fp.paper.residual_bound(
            rule, min(k, above), distance
        )


def test_appendix_g_rates():
    close(fp.paper.radius_bound(0.1, 1000, 3), 9 / (1000 * 0.1) + 0.1 / 2, 1e-12)
    for k in (10, 1000, 100_000):
        assert fp.paper.radius_bound(fp.diminishing(2), k, 3) <= (9 + 4) / (2 * np.log(k + 1))
    slow, fast = (fp.paper.residual_bound(fp.diminishing(2), k, 3) for k in (1000, 10_000))
    close(slow / fast, 10, 1e-3)


def test_generators_follow_section_4():
    problem, starts = fp.paper.bounded(3)
    rows, lengths = problem.constraints[0], np.linalg.norm(problem.constraints[0].matrix, axis=1)
    assert starts.shape == (8, 100)
    close(problem.objective.exponents.sum(), 1, 1e-14)
    assert (rows.lower < 25 * lengths).all() and (abs(rows.upper / lengths - 87.5) <= 12.5).all()
    assert np.isinf(fp.paper.unbounded(3).problem.constraints[0].upper).all()
    rows = fp.paper.conflicting(3, n=2, m=1).problem.constraints[0].members.sets[0]
    assert (rows.lower > rows.upper).any()
