"""The reliability benchmark's own parts: its references are right, and it catches false claims."""

from collections import Counter
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.families import FAMILIES, draw, references
from benchmarks.families.units import Units
from benchmarks.peers.kinked import MODELS
from benchmarks.reliability import assess, summarise

PLANTED = ["sparse_program", "degenerate_vertex", "single_point", "huge_bounds", "low_rank_rows"]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_reference_point_passes_as_an_answer(family):
    case = replace(draw(family, 0), units=Units())
    if isinstance(case.due, str):
        assert assess(case, case.due, case.start, np.nan, np.nan).outcome == "solved"
    else:
        assert assess(case, "OPTIMAL", case.witness, case.due, 0.0).outcome == "solved"


@pytest.mark.parametrize("family", PLANTED)
def test_highs_finds_the_planted_optimum(family):
    for seed in range(5):
        case = draw(family, seed)
        f, x = case.objective, cp.Variable(len(case.start))
        excess = (f.p - case.due * f.q) @ x + f.p0 - case.due * f.q0  # Dinkelbach's: least at 0
        assert abs(references.solve_convex(cp.Minimize(excess), references.membership(case.sets, x))) < 1e-9


def test_highs_finds_the_planted_conflict():
    case = draw("sparse_infeasible", 0)
    with pytest.raises(references.NoReference, match="infeasible"):
        references.solve_convex(cp.Minimize(0), references.membership(case.sets, cp.Variable(60)))


@pytest.mark.parametrize("family", MODELS)
def test_a_conic_program_finds_the_best_of_its_ratio(family):
    rng = np.random.default_rng(0)
    model = MODELS[family](rng, 8, 60)
    model.program.solve(solver="CLARABEL")
    case, best = model.case, model.point()
    assert case.violation(best) < 1e-7
    sign, others = 1 if case.maximize else -1, best + 0.01 * (rng.dirichlet(np.ones(8), 200) - best)
    others = [x for x in [case.start, *others] if case.violation(x) < 1e-12]
    assert len(others) > 10 and all(sign * case.value(x) < sign * case.value(best) for x in others)


def test_false_claims_are_told_from_honest_misses():
    case = replace(draw("information_ratio", 0), units=Units())
    best, due = case.witness, case.due
    outcome = lambda status, x=best, value=due, gap=0.0: assess(case, status, x, value, gap).outcome
    assert outcome("STALLED") == outcome("MAX_STEPS") == "missed"
    assert outcome("INFEASIBLE") == outcome("UNBOUNDED") == outcome("NOT_QUASICONVEX") == "false"
    assert outcome("OPTIMAL", value=1.001 * due) == outcome("OPTIMAL", x=case.start) == "false"
    assert outcome("OPTIMAL", gap=1e-3) == outcome("OPTIMAL", gap=np.nan) == "false"
    along_the_ray = lambda scale: case.apex + scale * (best - case.apex)
    assert outcome("OPTIMAL", x=along_the_ray(100)) == outcome("OPTIMAL", x=case.apex) == "false"
    assert outcome("OPTIMAL", x=along_the_ray(1e-5)) == "missed"


@pytest.mark.parametrize(
    ("family", "outcome", "status"),
    [("dea", "missed", 1), ("dea_float32", "missed", 0), ("dea_float32", "false", 1), ("dea", "crashed", 1)],
)
def test_the_exit_status(family, outcome, status):
    assert summarise({family: Counter({"solved": 9, outcome: 1})}, {family: 0.0}) == status
