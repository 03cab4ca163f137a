"""The optimality conditions of a program, as equations that JAX can differentiate.

One vector v holds both the multipliers Π(v) and the slacks Π(v) − v, where Π projects onto the cone.
This is Minty's parametrisation, as in Agrawal et al., "Differentiating through a cone program" (2019).
Everything is in the units of the program's scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, divide, epsilon, pattern, positive_part, root, select
from .._core.control import repeat_while
from .._core.factorising import eigh
from .._core.layout import Layout
from ..linear.base import Damping
from ..linear.choice import choose
from ..methods.newton.start import in_cone, kinds
from ..methods.newton.state import Answer
from ..problem import Problem
from ..program.cones import Scaling, gather
from ..program.program import Local, Program, Question
from ..program.scaling import Scales
from ..sets.cones import clipped_eigenvalues

_FACTORISED_UP_TO = 2000  # variables; a derivative needs more digits than iterating gives cheaply
_REFINEMENTS = 6
_SHARPENINGS = 3  # each squares an error that starts below 1e-3
_GIVE = 0.5  # as a power of eps: how far a limit that binds yields, before refinement
_RIDGE = 0.625  # likewise, how firmly a direction that is free is held
_EXACT = 0.8  # likewise, a residual that is not worth another pass
_OPTIMUM = np.int32(Question.OPTIMUM)

Linear = Callable[[Array], Array]


class Found(NamedTuple):
    answer: Answer
    scales: Scales


def _rows(found: Scales) -> Array:
    return jnp.where(found.rows > 0, found.rows, 1)


def point_of(found: Found) -> Array:
    """z, then v."""
    (z, slack, dual, *_), rows = found.answer, _rows(found.scales)
    return jnp.concatenate([z / found.scales.columns, dual * rows / found.scales.cost - slack / rows])


def _spectral(v: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to both eigenvalues of each second-order cone's column."""
    length = root((v[1:] ** 2).sum(0))
    high, low = function(v[0] + length), function(v[0] - length)
    slope = jnp.where(length > 0, divide(high - low, 2 * length), v[0] > 0)
    return jnp.concatenate([(high + low)[None] / 2, slope * v[1:]])


class Conditions:
    def __init__(self, problem: Problem, layout: Layout, found: Scales) -> None:
        x = found.columns[: layout.size]
        self.program, self.scales, self.rows = Program(problem._bind(layout, x), x), found, _rows(found)
        self.inequality, self.equality = kinds(self.program, found, _OPTIMUM)

    def parts(self, point: Array) -> tuple[Array, Array, Array]:
        """z, v and Π(v)."""
        z, v = point[: self.program.width] * self.scales.columns, point[self.program.width :]
        linear, quadratic, matrices = self.program.cones.split(v)
        kept = jnp.where(self.equality | (self.inequality & (linear > 0)), linear, 0)
        cones = [_spectral(part, positive_part) for part in quadratic]
        return z, v, gather([kept, *cones, *(clipped_eigenvalues((part + part.T) / 2) for part in matrices)])

    def _local(self, z: Array, projected: Array, dense: bool = False) -> tuple[Local, Array]:
        dual = projected * self.scales.cost / self.rows
        return self.program.local(z, None, dual, self.scales.balances, _OPTIMUM, dense=dense), dual

    def x(self, point: Array) -> Array:
        z = point[: self.program.width] * self.scales.columns
        return z[: self.program.size] / z[self.program.size]

    def value(self, rough: Array, sharp: Array) -> Array:
        """The Lagrangian, as the user's value. Along a curved cone a rough point is off by the gap's root."""
        z, _, projected = self.parts(sharp if self.program.cones.degree else rough)
        local, dual = self._local(z, projected)
        lagrangian = local.value - (dual * (local.matrix.times(z) - local.rhs)).sum()
        return self.program.problem._sign * self.program.outer(lagrangian)[0]

    def residual(self, point: Array) -> Array:
        z, v, projected = self.parts(point)
        local, _ = self._local(z, projected)
        force = (local.gradient - local.pulled) * self.scales.columns / self.scales.cost
        values = jnp.where(self._live, (local.matrix.times(z) - local.rhs) / self.rows, 0)
        return jnp.concatenate([force, values - (projected - v)])

    @property
    def _live(self) -> Array:
        return in_cone(self.program, self.inequality | self.equality)

    def _centred(self, v: Array) -> tuple[Array, Array]:
        """A slack and a multiplier on the central path, very near those of v.

        Their scaling is Π's derivative.
        """
        linear, quadratic, matrices = self.program.cones.split(v)
        give, pairs = epsilon(v) ** _GIVE, []
        lifted = lambda e, size: (e + jnp.sqrt(e**2 + 4 * give * jnp.where(size > 0, size, 1) ** 2)) / 2
        for part in quadratic:
            size = root((part**2).sum(0))
            dual = _spectral(part, lambda e: lifted(e, size))  # noqa: B023
            pairs.append((dual - part, dual))
        for part in matrices:
            values, vectors = eigh(jnp.nan_to_num(part + part.T) / 2)
            pairs.append(
                tuple((vectors * lifted(e, jnp.abs(values).max())) @ vectors.T for e in (-values, values))
            )
        slack, dual = (gather([linear, *(pair[side] for pair in pairs)]) for side in range(2))
        return slack * self.rows, dual * self.scales.cost / self.rows

    def inverses(self, point: Array) -> tuple[Linear, Linear]:
        """Close to those of the residual's derivative and of its transpose, even where it is singular."""
        program, found, rows, width = self.program, self.scales, self.rows, self.program.width
        back_end, (z, v, projected), eps = (
            choose(program, None if program.size > _FACTORISED_UP_TO else False),
            self.parts(point),
            epsilon(point),
        )
        local, _ = self._local(z, projected, back_end.forms_hessian)
        matrix, linear = back_end.adopt(local.matrix), program.cones.linear
        binds = self.equality | (self.inequality & (v[:linear] > 0))
        stiffness = jnp.where(binds, found.cost / (eps**_GIVE * rows[:linear] ** 2), local.stiffness)
        weights = Scaling(program.cones, *self._centred(v)).weights(stiffness)
        damping = Damping(eps**_RIDGE * found.cost / found.columns**2, 8 * eps, eps * found.cost)
        solve = back_end.factorise(matrix, weights, local.hessian, damping)
        live = lambda vector: jnp.where(self._live, vector, 0)

        def forward(rhs: Array) -> Array:
            dz, dual = solve(rhs[:width] * found.cost / found.columns, live(rhs[width:]) * rows)
            return jnp.concatenate(
                [dz / found.columns, rhs[width:] + live(dual * rows / found.cost - matrix.times(dz) / rows)]
            )

        def backward(rhs: Array) -> Array:
            first = matrix.pull(live(rhs[width:]) / rows) - rhs[:width] / found.columns
            dz, dual = solve(first * found.cost, live(rhs[width:]) * rows)
            return jnp.concatenate([-dz / found.columns, rhs[width:] + live(dual * rows / found.cost)])

        return forward, backward

    def sharpened(self, point: Array) -> Array:
        """After semismooth Newton steps.

        An interior point cannot tell a small multiplier from a small slack.
        """

        def step(carry: tuple) -> tuple:
            now, residual, count = carry
            linearised = lambda change: jax.jvp(self.residual, (now,), (change,))[1]
            now = now - refined(self.inverses(now)[0], linearised, residual)
            return now, self.residual(now), count + 1

        first = self.residual(point)
        going = lambda carry: _is_left(carry[1], point) & (carry[2] < _SHARPENINGS)
        exact, last, _ = repeat_while(going, step, (point, first, jnp.int32(0)))
        return select(jnp.abs(last).max() < jnp.abs(first).max(), exact, point)

    def is_irregular(self, point: Array) -> Array:
        """Whether x has no derivative: it can move and stay optimal, or a limit binds at no price."""
        width, eps = self.program.width, epsilon(point)
        x, pull = jax.vjp(self.x, point)
        sizes = jnp.maximum(jnp.abs(x), self.scales.columns[: len(x)] / self.scales.columns[len(x)])
        # Along a free direction nothing but the ridge resists a force.
        response = self.inverses(point)[0](pull(jnp.asarray(pattern(len(x)), x.dtype) / sizes)[0])
        moved = jax.jvp(self.x, (point,), (response,))[1]
        is_free = ~(jnp.max(jnp.abs(moved) / sizes) * eps**_RIDGE < _FREE_FROM)
        linear = point[width : width + self.program.cones.linear]
        return is_free | jnp.any(self.inequality & (jnp.abs(linear) < eps**_RIDGE / 10))


_FREE_FROM = 1e-4  # of the response that the ridge alone would allow


def _is_left(residual: Array, terms: Array) -> Array:
    return jnp.abs(residual).max() > epsilon(terms) ** _EXACT * jnp.abs(terms).max()


def refined(inverse: Linear, product: Linear, rhs: Array) -> Array:
    def step(carry: tuple) -> tuple:
        solution = carry[0] + inverse(carry[1])
        return solution, rhs - product(solution), carry[2] + 1

    going = lambda carry: (carry[2] == 0) | (_is_left(carry[1], rhs) & (carry[2] < _REFINEMENTS))
    return repeat_while(going, step, (jnp.zeros_like(rhs), rhs, jnp.int32(0)), together=True)[0]
