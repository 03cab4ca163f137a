"""Cones. To add one, subclass `Cone`."""

from .base import Cone, Weights
from .perspective import Exponential, Power
from .product import Cones, Scaling, flattened, joined
from .second_order import Rotated, SecondOrder
from .semidefinite import Semidefinite

__all__ = [
    "Cone",
    "Cones",
    "Exponential",
    "Power",
    "Rotated",
    "Scaling",
    "SecondOrder",
    "Semidefinite",
    "Weights",
    "flattened",
    "joined",
]
