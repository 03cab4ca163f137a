"""Newton steps on a set's own mapping, for sets that are known only as fixed points."""

from .method import FixedPointNewton, suits

__all__ = ["FixedPointNewton", "suits"]
