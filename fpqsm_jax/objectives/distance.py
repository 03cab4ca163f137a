"""The objective of a projection. It is not public."""

from .._core.arrays import Array, namespace
from .base import Objective, Traits


class SquaredDistance(Objective):
    """‖x − target‖², for a flat `target`, to be minimised to within `enough`."""

    target: Array
    enough: Array

    def _traits(self) -> Traits:
        return Traits(positive_denominator=True)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        xp = namespace(x)
        return xp.sum((x - self.target) ** 2)[None], xp.ones_like(x[:1])

    def _direction(self, x: Array, sign: int, bending: Array) -> Array:
        return 2 * (x - self.target)

    def _enough(self) -> Array:
        return self.enough
