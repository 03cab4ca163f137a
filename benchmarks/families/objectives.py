"""Objectives as plain data: `value` is NumPy alone, and `build` makes the solver's object."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from benchmarks.families.units import Formula, Units


class Objective(Protocol):
    def value(self, x: np.ndarray) -> Any:
        """The value, or all the ratios of a worst-case objective."""

    def build(self, fp: ModuleType, units: Units) -> Any: ...


@dataclass(frozen=True)
class CobbDouglas:
    scale: float
    exponents: np.ndarray
    costs: np.ndarray
    fixed_cost: float

    def value(self, x: np.ndarray) -> Any:
        output = self.scale * np.exp(self.exponents @ np.log(np.maximum(x, 0)))
        return output / (self.costs @ x + self.fixed_cost)

    def build(self, fp: ModuleType, units: Units) -> Any:
        scale = units.objective * self.scale / np.prod(units.variables**self.exponents)
        return fp.CobbDouglas(scale, self.exponents, self.costs / units.variables, self.fixed_cost)


@dataclass(frozen=True)
class LinearFractional:
    p: np.ndarray
    p0: float
    q: np.ndarray
    q0: float

    def value(self, x: np.ndarray) -> Any:
        return (self.p @ x + self.p0) / (self.q @ x + self.q0)

    def build(self, fp: ModuleType, units: Units) -> Any:
        p, q = self.p / units.variables, self.q / units.variables
        return fp.LinearFractional(units.objective * p, units.objective * self.p0, q, self.q0)


@dataclass(frozen=True)
class Ratio:
    top: Formula
    bottom: Formula

    def value(self, x: np.ndarray) -> Any:
        return self.top(x, np) / self.bottom(x, np)

    def build(self, fp: ModuleType, units: Units) -> Any:
        return fp.Ratio(units.traceable(self.top, units.objective), units.traceable(self.bottom))


class WorstRatio(Ratio):
    def build(self, fp: ModuleType, units: Units) -> Any:
        return fp.WorstRatio(units.traceable(self.top, units.objective), units.traceable(self.bottom))


@dataclass(frozen=True)
class Quasiconvex:
    formula: Formula

    def value(self, x: np.ndarray) -> Any:
        return self.formula(x, np)

    def build(self, fp: ModuleType, units: Units) -> Any:
        return fp.Quasiconvex(units.traceable(self.formula, units.objective))


@dataclass(frozen=True)
class CappedNorm:
    """A length: it has the unit of the variables and none of its own."""

    cap: float

    def value(self, x: np.ndarray) -> Any:
        return np.minimum(np.linalg.norm(x), self.cap)

    def build(self, fp: ModuleType, units: Units) -> Any:
        return fp.CappedNorm(self.cap * units.variables)
