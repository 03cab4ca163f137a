"""Half-spaces that hold every better feasible point, from the two oracles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, Operand, divide, norm, select
from ..._core.lanes import when
from ...objectives import probes
from ..model import Model


class Cut(NamedTuple):
    """Feasible points y have normal·(y − x) ≤ −depth."""

    violation: Array  # relative; zero if x passes
    normal: Array
    depth: Array
    excess: Array  # the depth if the constraint is convex, which is trusted only to show infeasibility


def constraint_cut(model: Model, x: Array, floor: Array, slack: Operand, mapping_slack: Operand) -> Cut:
    """The cut of the most violated constraint. Rows may miss by `slack`, and mappings by `mapping_slack`."""
    sizes = jnp.maximum(jnp.abs(x), floor)
    excess = jnp.where(model.fixed, 0, jnp.maximum(model.lower - x, x - model.upper))
    j = jnp.argmax(divide(excess, sizes))
    normal = jnp.where(jnp.arange(x.shape[0]) == j, jnp.where(x[j] > model.upper[j], 1, -1), 0).astype(
        x.dtype
    )
    # Bounds come first, as other functions may be undefined beyond them.
    found = [Cut(jnp.where(excess[j] > 0, 2, 0).astype(x.dtype), normal, excess[j], excess[j])]

    if model.matrix.shape[0]:
        y, terms = model.matrix @ x, model.magnitudes @ sizes
        excess = jnp.maximum(model.row_lower - y, y - model.row_upper) - slack * terms
        shares = jnp.where((excess > 0) & ~model.equal_rows, divide(excess, terms + excess), 0)
        i = jnp.argmax(shares)
        normal = jnp.where(y[i] - model.row_upper[i] > model.row_lower[i] - y[i], 1, -1) * model.matrix[i]
        found.append(Cut(shares[i], normal, excess[i], excess[i]))
    if model.level.shape[0]:
        found.append(_curved_cut(model, x, sizes, slack))
    for mapping in model.opaque:
        # A nonexpansive mapping's fixed points are at least as near its image as they are to x.
        move = x - mapping(x)
        length = norm(move)
        share = divide(length, norm(sizes) + length)
        depth = length / 2 - mapping_slack * norm(sizes) / 4
        found.append(Cut(jnp.where(share <= mapping_slack, 0, share), divide(move, length), depth, depth))
    worst = found[0]
    for other in found[1:]:
        worst = select(~(other.violation <= worst.violation) & (worst.violation < 2), other, worst)
    return worst


def _curved_cut(model: Model, x: Array, sizes: Array, slack: Operand) -> Cut:
    values, pull = jax.vjp(model.curved, x)
    excess = jnp.where(jnp.isfinite(model.level), values - model.level, -jnp.inf)
    i = jnp.argmax(excess)
    (normal,) = pull((jnp.arange(excess.shape[0]) == i).astype(x.dtype))
    terms = jnp.abs(normal) @ sizes + jnp.abs(model.level[i])
    excess = excess[i] - slack * terms
    zero = jnp.zeros_like(excess)
    regular = Cut(jnp.where(excess > 0, divide(excess, terms + excess), 0), normal, zero, excess)
    undefined = jnp.any(jnp.isfinite(model.level) & ~(values < jnp.inf))
    return when(undefined, lambda: Cut(zero + 1, probes.finite(model.undefined_by(x)), zero, zero), regular)


def objective_cut(
    model: Model, x: Array, bending: Array, needed: Array, best: Array, above_best: Array
) -> tuple[Array, Array]:
    """A normal at `x`, and whether it is certain to keep every point better than both `x` and `best`."""
    gradient = model.objective._gradient(x, model.sign, bending)
    if model.traits.fractional:
        return gradient, jnp.asarray(True)
    slope = lambda y: model.objective._gradient(y, model.sign, bending)

    def off_the_flat() -> tuple[Array, Array]:
        # On a plateau above the best point, the first slope on the way down to it separates the two.
        shares = jnp.r_[jnp.arange(1, 8) / 8, 1 - 0.5 ** jnp.arange(4, 40, 1.5)].astype(x.dtype)
        down, _ = probes.first_usable(slope, x + shares[:, None] * (best - x))
        nearby, index = probes.first_usable(slope, probes.ladder(x))
        away = probes.finite(model.objective._undefined_by(x))
        separates = above_best & probes.is_usable(down)
        normal = jnp.where(probes.is_usable(away), away, jnp.where(separates, down, nearby))
        return normal, probes.is_usable(away) | separates | (probes.is_usable(nearby) & (index < 2))

    return when(needed & ~probes.is_usable(gradient), off_the_flat, (gradient, jnp.asarray(True)))
