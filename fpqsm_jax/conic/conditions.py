"""A program's optimality conditions, as equations that JAX can differentiate.

One vector v holds both the multipliers Π(v) and the slacks Π(v) − v, where Π projects onto the dual cone.
This is Minty's parametrisation, as in Agrawal et al., "Differentiating through a cone program" (2019).
A point is z and then v, each in units of its typical size.

On the central path, Π is smoothed so that s·λ = μ on a linear row. For a cone, v = −s and λ = −μ·∇F(s).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, epsilon
from .._core.patterns import join
from .cones import Cones, flattened, joined
from .embedding import Iterate
from .kkt.base import BackEnd, Damping
from .matrix import Hessian, padded
from .program import Program, Scales
from .settings import Settings
from .termination import Result

# Beside a row's or a variable's own size, before refinement: how far a limit that binds yields, and how
# firmly a free direction is held. Rounding adds about eps/give to the ridge. In float64 there is room for the
# ridge to be a hundred times that, so that it alone decides among many solutions.
_GIVE = {32: 7e-4, 64: 1e-6}
_RIDGE = {32: 5e-5, 64: 2e-8}

Linear = Callable[[Array], Array]


def _units(cones: Cones, scales: Scales) -> Array:
    rows = jnp.where(scales.rows > 0, scales.rows, 1)
    return flattened([rows[: cones.linear], *cones.map(lambda cone: cone.metric, rows)])


def point_of(cones: Cones, scales: Scales, near: Result | Iterate, is_central: bool = False) -> Array:
    units, dual = _units(cones, scales), jnp.where(_is_implied(cones, is_central), 0, near.dual)
    return join([near.z / scales.columns, dual * units / scales.cost - near.slack / units])


def _is_implied(cones: Cones, is_central: bool) -> np.ndarray:
    """The rows whose multiplier is no part of v."""
    return (np.arange(cones.size) >= cones.linear) & is_central


class Conditions:
    """`near` is the slack of a solution, from which the projections start."""

    def __init__(self, program: Program, scales: Scales, near: Array, mu: Array | None = None) -> None:
        self._mu = mu
        self.program, self.scales, self._near, self._units = (
            program,
            scales,
            near,
            _units(program.cones, scales),
        )
        filled, curved = (
            scales.rows[: program.cones.linear] > 0,
            jnp.ones(program.cones.size - program.cones.linear, bool),
        )
        self.inequality, self._equality = program.inequality & filled, program.equality & filled
        self._in_force = join([self.inequality | self._equality, curved])

    @property
    def degree(self) -> Array:
        """The duality gap for each unit of μ."""
        return self.inequality.sum().astype(self._units.dtype) + sum(
            c.degree for c in self.program.cones.curved
        )

    def _parts(self, point: Array) -> tuple[Array, Array, Array]:
        """z, and the scaled slack and multiplier."""
        cones, width, weights = self.program.cones, len(self.program.q), self.program.log_weights
        z, v, cost = point[:width] * self.scales.columns, point[width:], self.scales.cost
        own = v[: cones.linear]
        dual: Array = jnp.where(self._equality | (self.inequality & (own > 0)), own, 0)
        if self._mu is not None:
            weights = jnp.where(self.inequality, self._mu, 0) + (0 if weights is None else weights)
        if weights is not None:  # the λ with λ·(λ − v) = weight
            root = jnp.sqrt(jnp.where(weights > 0, own**2 + 4 * weights / cost, 1))
            dual = dual + 2 * weights / cost / (jnp.where(own > 0, own, -own) + root)
        if self._mu is None:
            dual = flattened([dual, *cones.map(lambda cone: cone.projection, v, self._units, self._near)])
            return z, dual - v, dual
        central = flattened([0 * own, *cones.map(lambda cone: cone.central_dual, -v * self._units)])
        dual = padded(dual, len(v))
        return z, dual - v, dual + self._mu / cost * self._units * central

    def lagrangian(self, point: Array) -> Array:
        program, (z, slack, dual) = self.program, self._parts(point)
        rows = (program.A.operator().times(z) - program.b) / self._units
        value = ((program.q + program.P.times(z) / 2) * z).sum() - self.scales.cost * (dual * rows).sum()
        if (weights := program.log_weights) is not None:
            slack = (slack * self._units)[: len(weights)]
            value = value - (weights * (jnp.log(jnp.where(slack > 0, slack, 1)) - 1)).sum()
        return value

    def residual(self, point: Array) -> Array:
        program, matrix, (z, slack, dual) = self.program, self.program.A.operator(), self._parts(point)
        force = (program.q + program.P.times(z)) / self.scales.cost - matrix.transpose_times(
            dual / self._units
        )
        rows = self._masked((matrix.times(z) - program.b) / self._units)
        return join([force * self.scales.columns, rows - slack])

    def multipliers(self, point: Array) -> Array:
        return self._parts(point)[2] * self.scales.cost / self._units

    def _masked(self, rows: Array) -> Array:
        return jnp.where(self._in_force, rows, 0)

    def inverses(
        self, point: Array, back_end: BackEnd, hessian: Hessian, boost: Array
    ) -> tuple[Linear, Linear]:
        """Close to those of the residual's derivative and of its transpose, even where it is singular."""
        program, (columns, _, cost), units, eps = self.program, self.scales, self._units, epsilon(point)
        bits = jnp.finfo(point.dtype).bits
        cones, width, give, (_, slack, dual) = (
            program.cones,
            len(columns),
            _GIVE[bits] + boost,
            self._parts(point),
        )
        own_slack, own_dual = slack[: cones.linear], dual[: cones.linear]
        stiffness = jnp.where(
            self._equality, 1 / give, own_dual / jnp.maximum(own_slack, give * own_dual + eps**2)
        )
        if self._mu is None:
            of_cone = lambda cone: lambda *rows: cone.stiffness(*rows, give)
            curved = cones.map(of_cone, point[width:], units / jnp.sqrt(cost), self._near)
        else:
            curved = cones.map(lambda cone: cone.scaling, slack * units, dual * cost / units)
        weights = joined(stiffness * cost / units[: cones.linear] ** 2, curved)
        matrix = back_end.adopt(program.A.operator())
        relative = eps + Settings.relative_boost * boost
        damping = Damping((_RIDGE[bits] + boost) * cost / columns**2, relative, eps * cost)
        in_v = lambda rows: jnp.where(_is_implied(cones, self._mu is not None), 0, rows)
        solve, masked = back_end.factorise(matrix, weights, hessian, damping), self._masked

        def forward(rhs: Array) -> Array:
            dz, dual = solve(rhs[:width] * cost / columns, masked(rhs[width:]) * units)
            return join(
                [dz / columns, rhs[width:] + masked(in_v(dual) * units / cost - matrix.times(dz) / units)]
            )

        def backward(rhs: Array) -> Array:
            first = matrix.transpose_times(masked(rhs[width:]) / units) - rhs[:width] / columns
            dz, dual = solve(first * cost, in_v(masked(rhs[width:])) * units)
            return join([-dz / columns, rhs[width:] + masked(dual * units / cost)])

        return forward, backward
