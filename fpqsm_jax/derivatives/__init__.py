"""Implicit derivatives of a solve. `FPQSM` needs none: it is differentiated through its steps."""

from .implicit import differentiable_search, lenient_minimiser

__all__ = ["differentiable_search", "lenient_minimiser"]
