"""What every set provides."""

from typing import Self

from .._core.arrays import Array, PyTree, norm
from .._core.checks import Checked
from .._core.layout import Layout
from .._core.settings import standard_promotion
from ..functions import bind_at
from .pieces import Opaque, Piece


class Set(Checked):
    """A closed convex set, given as a mapping `T` whose fixed points are the set.

    A subclass defines `apply`, and may define `pieces`. Those, and methods with an underscore, take the
    flat vector, and are called on the result of `_bind`.
    """

    def __init_subclass__(cls) -> None:
        """Each hook has a public and a private name, and a subclass may define either."""
        super().__init_subclass__()
        own = dict(vars(cls))
        for public, private in (("apply", "_apply"), ("pieces", "_pieces")):
            for given, other in ((public, private), (private, public)):
                if callable(own.get(given)) and other not in own:
                    setattr(cls, other, own[given])

    @standard_promotion
    def __call__(self, x: PyTree) -> PyTree:
        """T(x), in the array library of `x`."""
        layout, bound, flat = bind_at(self, x)
        return layout.unravel(bound._apply(flat))

    @standard_promotion
    def violation(self, x: PyTree) -> Array:
        """The distance from `x` to the set, or to the farthest of the simple sets it is made of."""
        _, bound, flat = bind_at(self, x)
        return bound._violation(flat)

    def _bind(self, layout: Layout, x: Array) -> "Set":
        """Check shapes, and return the set with flat parameters in the library and dtype of `x`."""
        return self

    def apply(self, x: Array) -> Array:
        """T(x), for a flat x."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(self, x).")

    def pieces(self, x: Array) -> tuple[Piece, ...]:
        """The set as an intersection. `x` gives only the size and dtype."""
        return (Opaque(self._apply),)

    _apply, _pieces = apply, pieces

    def _violation(self, x: Array) -> Array:
        return norm(x - self._apply(x))

    def _leap(self, x: Array) -> tuple[Array, float]:
        """A long step e towards the set, and a κ with e·(y − x − κe) ≥ 0 for every y in the set."""
        return self._apply(x) - x, 0.5

    def _near(self, x: Array) -> tuple[Self, Array] | None:
        """A cheaper set with the same mapping within the returned distance of `x`, if there is one."""
        return None


class Projection(Set):
    """A set whose mapping is the exact projection, so it can be the domain."""

    def _leap(self, x: Array) -> tuple[Array, float]:
        return self._apply(x) - x, 1.0
