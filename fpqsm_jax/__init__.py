"""Constrained quasiconvex and fractional optimisation in JAX."""

from . import datasets, paper
from .methods import FPQSM, QSM, Ellipsoid, Newton, RestartedFPQSM
from .objectives import CappedNorm, CobbDouglas, LinearFractional, Quasiconvex, Ratio, WorstRatio
from .problem import Problem
from .sets import *
from .solution import Solution, Status
from .solve import solve
from .steps import constant, diminishing
