"""An ellipsoid inside the subspace that the equalities leave, and how a cut shrinks it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, divide, select
from ..model import Model


class Region(NamedTuple):
    """{x + basis·axes·u : ‖u‖ ≤ 1}. It started around the cube |offset| ≤ 1."""

    x: Array
    basis: Array  # a column for each variable; zero for those that an equality determines
    axes: Array
    offset: Array  # of x from where it started, in the basis

    @property
    def free(self) -> Array:
        return jnp.any(self.basis != 0, axis=0)

    @property
    def dimension(self) -> Array:
        """At least 2, since the update divides by d² − 1."""
        return jnp.maximum(jnp.sum(self.free, dtype=self.x.dtype), 2)


def around(model: Model, x: Array, radii: Array) -> Region:
    """The region around `x`, after moving `x` onto the equalities."""
    x, basis = jnp.where(model.fixed, model.lower, x), jnp.diag(jnp.where(model.fixed, 0, radii))
    order = jnp.argsort(~model.equal_rows)

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, basis = carry
        row = model.matrix[order[i]]
        rates = row @ basis
        rates = jnp.where(jnp.abs(rates) > model.eps**0.7 * (jnp.abs(row) @ jnp.abs(basis)), rates, 0)
        pivot = jnp.argmax(jnp.abs(rates))
        column = basis[:, pivot] / rates[pivot]
        reduced = jnp.asarray(basis - column[:, None] * rates).at[:, pivot].set(0)
        return select(rates[pivot] != 0, (x + column * (model.row_upper[order[i]] - row @ x), reduced), carry)

    if model.matrix.shape[0]:
        x, basis = jax.lax.fori_loop(0, jnp.sum(model.equal_rows), eliminate, (x, basis))
    region = Region(x, basis, basis, jnp.zeros_like(x))
    return region._replace(axes=jnp.diag(jnp.sqrt(region.dimension) * region.free))


def half_width(region: Region, normal: Array) -> tuple[Array, Array]:
    """The most that `normal`, given in the basis, rises over the region, and the unit u where it does."""
    image = normal @ region.axes
    size = jnp.max(jnp.abs(image))
    image = divide(image, size)
    length = jnp.sqrt(image @ image)
    return size * length, divide(image, length)


def cut(region: Region, u: Array, depth: Array) -> Region:
    """The least ellipsoid around the part where the normal has fallen by `depth` half-widths."""
    d = region.dimension
    move = (1 + d * depth) / (d + 1)
    stretch = d * jnp.sqrt((1 - depth**2) / (d * d - 1))
    squeeze = 1 - jnp.sqrt(1 - 2 * move / (1 + depth))
    axis = region.axes @ u
    axes = stretch * (region.axes - squeeze * axis[:, None] * u)
    return Region(region.x - move * (region.basis @ axis), region.basis, axes, region.offset - move * axis)
