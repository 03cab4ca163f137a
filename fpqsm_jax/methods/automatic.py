"""The default: a method picked from the problem's structure."""

from typing import NamedTuple

from .._core import memory
from .._core.arrays import Array
from ..problem import Problem
from . import fixed_point
from .base import Method, State
from .ellipsoid import method as ellipsoid
from .model import Model
from .newton import method as newton
from .restarted import RestartedFPQSM


class Plan(NamedTuple):
    first: Method
    second: Method | None  # tried if the first ends with no answer


def plan(problem: Problem, x: Array) -> Plan:
    """Newton wherever there are derivatives, since kinks often lie away from the optimum.

    Oracle methods back it up, unless the problem is known to be smooth.
    """
    model = Model(problem, x, lifted=True, sparse=True)
    by_oracles = ellipsoid.Ellipsoid() if model.size <= ellipsoid.UP_TO else RestartedFPQSM()
    if model.opaque and fixed_point.suits(problem, x):
        return Plan(fixed_point.FixedPointNewton(), by_oracles)
    if not model.suits_newton or newton.jacobian_bytes(model) > memory.capacity() / 4:
        return Plan(by_oracles, None)
    return Plan(newton.Newton(), None if model.traits.smooth and not model.level.shape[0] else by_oracles)


def owner(state: State) -> Method | None:
    """Which of the default's methods can go on from `state`."""
    methods = newton.Newton(), fixed_point.FixedPointNewton(), ellipsoid.Ellipsoid(), RestartedFPQSM()
    return next((method for method in methods if isinstance(state.inner, method.inner)), None)
