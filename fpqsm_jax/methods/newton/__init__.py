"""A primal-dual interior-point method, for problems that are smooth where it matters."""

from .method import Newton

__all__ = ["Newton"]
