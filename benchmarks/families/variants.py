"""Awkward starts and units laid over a drawn problem. None of them changes its answer."""

from dataclasses import replace

import numpy as np

from benchmarks.families.case import Case
from benchmarks.families.objectives import CappedNorm
from benchmarks.families.sets import Box, LeastViolation, Polyhedron, Sublevel
from benchmarks.families.units import Units

ROUNDING = 1e-13


def starts(case: Case, rng: np.random.Generator) -> dict[str, np.ndarray]:
    found = {"plain": case.start}
    spread = 3 * max(np.abs(case.start).max(), 1.0)
    trials = case.start + spread * rng.normal(size=(20, *case.start.shape))
    outside = next((x for x in trials if case.violation(x) > 1e-2), None)
    if outside is not None:
        found["infeasible"] = outside
    if case.boundary_start is not None:
        found["boundary"] = case.boundary_start
    elif outside is not None and case.violation(case.start) <= ROUNDING:
        found["boundary"] = last_feasible(case, case.start, outside)
    if case.undefined_start is not None:
        found["undefined"] = case.undefined_start
    return found


def last_feasible(case: Case, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    for _ in range(60):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if case.violation(middle) <= 0 else (inside, middle)
    return inside


def rescalings(case: Case, rng: np.random.Generator, decades: float) -> dict[str, Units]:
    def factors(*shape: int) -> np.ndarray:
        # Clipping a wider range puts a fair share of the draws at the extremes themselves.
        return 10 ** (decades * np.clip(rng.uniform(-1.25, 1.25, shape), -1, 1))

    factor = float(factors())
    found = {"natural units": Units()}
    if any(isinstance(part, Polyhedron | Sublevel | LeastViolation) for part in case.sets):
        found["rows rescaled"] = Units(rows=factors(256))
    if isinstance(case.objective, CappedNorm):
        return found | {f"variables × {factor:.0e}": Units(objective=factor, variables=factor)}
    found[f"objective × {factor:.0e}"] = Units(objective=factor)
    found[f"variables × {factor:.0e}"] = Units(variables=factor)
    # Balls, cones and nonexpansive mappings keep their form only under one common unit.
    if all(isinstance(part, Box | Polyhedron | Sublevel) for part in case.sets):
        found["each variable rescaled"] = Units(variables=factors(*case.start.shape))
    return found


def vary(case: Case, rng: np.random.Generator, decades: float) -> Case:
    points, units = starts(case, rng), rescalings(case, rng, decades)
    start, unit = str(rng.choice(list(points))), str(rng.choice(list(units)))
    return replace(case, start=points[start], units=units[unit], variant=f"{start} start, {unit}")
