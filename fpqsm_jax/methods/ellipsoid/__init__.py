"""The ellipsoid method, for small problems known only through the two oracles."""

from .method import Ellipsoid

__all__ = ["Ellipsoid"]
