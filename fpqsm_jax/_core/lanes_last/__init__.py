"""Batching for small problems, with the lanes on the last axis.

`jax.vmap` puts the lanes first, so a kernel's inner loop runs over a dozen entries and each lane makes its
own LAPACK calls. With the lanes last, every inner loop fills the vector registers. This is the compact
layout of Kim et al., "Designing vector-friendly compact BLAS and LAPACK kernels" (2017).
"""

from .mapping import is_small, lanes_last

__all__ = ["is_small", "lanes_last"]
