"""The equation whose roots lead to the optimum: ∇f(x) + Σ (x − Tᵢ(x))/vᵢ + the other sets' forces = 0.

With one mapping this is where Algorithm 1 would rest at a small step size v, and the roots tend to a
solution as v → 0 (Browder, 1967; Yamada, 2001). Bounds add a logarithmic barrier. Rows and curved
constraints add the smoothed penalty of Chen and Harker (1993), which needs no feasible start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import matrix as matrices
from ..._core.arrays import Array, PyTree, pattern
from ..._core.node import walk
from ...problem import Problem
from ...sets import FixedPoints, LeastViolation, Set
from ...sets.base import Projection
from ...sets.pieces import Bounds, Extent, Opaque, Piece, Rows
from ..model import Model
from .smoothing import kink_scales, smoothed, soft_maximum

_SLOPE_PROBES = 4  # directions that estimate a gradient's length; only its order of size matters


class Scales(NamedTuple):
    """The problem's own units, measured at the start."""

    sizes: Array  # of the variables; barriers fade beyond this, or they would drive free variables away
    variation: Array  # of the objective across those sizes
    spans: Array  # the same for each constraint
    kinks: Array  # the same for the argument of each kink
    strengths: Array  # the share of the way to its set that each mapping goes


class Stage(NamedTuple):
    """One equation of the sequence. Near a solution its root is linear in `give` and in `blur`."""

    give: Array  # about how far outside the sets the root lies, as a share of x's size
    blur: Array  # about how much barriers and rounded kinks cost, as a share of the objective's variation
    scales: Scales

    @property
    def steps(self) -> Array:
        """v, for each mapping."""
        scales = self.scales
        return self.give * scales.strengths * jnp.sum(scales.sizes**2) / scales.variation

    @property
    def compliance(self) -> Array:
        """Each constraint's violation for a unit of force."""
        return self.give * len(self.scales.sizes) * self.scales.spans**2 / self.scales.variation

    @property
    def cost(self) -> Array:
        """The blur, in the objective's units."""
        return self.blur * self.scales.variation

    @property
    def barrier(self) -> Array:
        return self.cost / len(self.scales.sizes)


class Level(NamedTuple):
    """Dinkelbach's α, and the denominators that put each a − αb in the units of its ratio."""

    value: Array
    bottoms: Array


class Forces(NamedTuple):
    """The multipliers that a point implies."""

    constraints: Array
    moves: Array  # x − Tᵢ(x), a row for each mapping


class _ByProjection(Set):
    """A curved set with an exact projection. That has no kink at the optimum, though the set may."""

    member: Set

    def _pieces(self, x: Array) -> tuple[Piece, ...]:
        extents = (piece for piece in self.member._pieces(x) if isinstance(piece, Extent))
        return Opaque(self.member._apply), *extents


def _with_projections(problem: Problem, x: Array) -> Problem:
    def replaced(node: Set) -> Set:
        if not isinstance(node, Projection):
            return node
        flat = all(isinstance(piece, Bounds | Extent | Rows) for piece in node._pieces(x))
        return node if flat else _ByProjection(node)

    whole = lambda node: isinstance(node, Projection | LeastViolation)
    constraints, domain = jax.tree.map(replaced, (problem.constraints, problem.domain), is_leaf=whole)
    return problem._replace(constraints=constraints, domain=domain)


class Equation:
    """The parts of the equation for a bound problem. It lives inside one trace."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem = problem
        self.model = model = Model(_with_projections(problem, x), x, sparse=True)
        self.lower, self.upper, self.free, self.eps = model.lower, model.upper, ~model.fixed, model.eps
        limits = jnp.concatenate([model.row_upper, -model.row_lower, model.level])
        self.binding = jnp.isfinite(limits)
        self.limits = jnp.where(self.binding, limits, 0)
        self._functions = model.objective, [piece.function for piece in model._curved]

    def has_jacobian(self, x: Array) -> bool:
        """Whether JAX can differentiate every mapping in forward mode."""
        if not all(n.function.differentiable for n in walk(self.problem) if isinstance(n, FixedPoints)):
            return False
        try:
            jax.eval_shape(lambda y: jax.jvp(self.moves, (y,), (y,)), x)
        except (TypeError, ValueError, NotImplementedError):  # as for a callback
            return False
        return True

    def moves(self, x: Array) -> Array:
        return jnp.stack([x - mapping(x) for mapping in self.model.opaque])

    def _at(self, stage: Stage | None) -> PyTree:
        """The objective and the curved constraints: as they are, or with a stage's rounded kinks."""
        return (
            self._functions if stage is None else smoothed(self._functions, stage.blur * stage.scales.kinks)
        )

    def excess(self, x: Array, stage: Stage | None = None) -> Array:
        """Positive where a row or a curved constraint is violated."""
        rows = matrices.times(self.model.matrix, x)
        values = jnp.concatenate([rows, -rows, *(function(x) for function in self._at(stage)[1])])
        return jnp.where(self.binding, values - self.limits, 0)

    def spans(self, x: Array, sizes: Array) -> Array:
        """How much each constraint changes as the variables change by `sizes`."""
        squares = matrices.times(matrices.entrywise(jnp.square, self.model.matrix), sizes**2)
        probes = jnp.stack([signs(x, i) for i in range(_SLOPE_PROBES)])
        slopes = jax.vmap(lambda probe: jax.jvp(self.model.curved, (x,), (probe * sizes,))[1])(probes)
        curved = jnp.mean(slopes**2, axis=0) + self.excess(x)[2 * len(squares) :] ** 2 / len(x)
        spans = jnp.sqrt(jnp.concatenate([squares, squares, curved]))
        return jnp.where((spans > 0) & jnp.isfinite(spans), spans, 1)

    def kinks(self, x: Array, sizes: Array) -> Array:
        return kink_scales(self._functions, x, signs(x) * sizes)

    def _parts(self, x: Array, stage: Stage | None) -> tuple[Array, Array]:
        tops, bottoms = self._at(stage)[0]._parts(x)
        return self.model.sign * tops, bottoms

    def _worst(self, values: Array, stage: Stage | None) -> Array:
        if len(values) == 1:
            return values[0]
        return jnp.max(values) if stage is None else soft_maximum(values, stage.barrier * len(values) ** 0.5)

    def level(self, x: Array, stage: Stage | None = None) -> Level:
        """The worst ratio at `x`, which is infinite where it is undefined."""
        tops, bottoms = self._parts(x, stage)
        value = self._worst(tops / bottoms, stage)
        return Level(jnp.where(jnp.all(bottoms > 0) & ~jnp.isnan(value), value, jnp.inf), bottoms)

    def objective(self, x: Array, level: Level, stage: Stage | None = None) -> Array:
        """A convex stand-in for the worst ratio less α: Crouzeix, Ferland and Schaible (1985)."""
        tops, bottoms = self._parts(x, stage)
        return self._worst((tops - level.value * bottoms) / level.bottoms, stage)

    def slope(self, x: Array, level: Level, stage: Stage | None = None) -> Array:
        return jax.grad(self.objective)(x, level, stage)

    def pushes(self, x: Array, stage: Stage) -> Array:
        """Each constraint's force: the root z > 0 of z·(compliance·z − excess) = μ, without cancelling."""
        excess, compliance = self.excess(x, stage), stage.compliance
        total = jnp.sqrt(excess**2 + 4 * stage.barrier * compliance)
        violated, slack = excess > 0, jnp.where(excess > 0, 0, -excess)
        inside = 2 * stage.barrier / (total + slack) / (1 + slack / stage.scales.spans)
        return jnp.where(self.binding, jnp.where(violated, (total + excess) / (2 * compliance), inside), 0)

    def normal(self, x: Array, pushes: Array, stage: Stage | None = None) -> Array:
        """The constraints' gradients, weighted by `pushes`."""
        return pulled_back(lambda y: self.excess(y, stage), x, pushes)

    def resistance(self, x: Array, forces: Forces, stage: Stage) -> Array:
        """The sum of the sets' normals, bounds apart."""
        return jnp.sum(forces.moves / stage.steps[:, None], axis=0) + self.normal(
            x, forces.constraints, stage
        )

    def barrier(self, x: Array, stage: Stage) -> Array:
        def push(bound: Array, side: int) -> Array:
            present = self.free & jnp.isfinite(bound)
            slack = jnp.where(present, side * (jnp.where(present, bound, 0) - x), 1)
            return jnp.where(present, side * stage.barrier / slack / (1 + slack / stage.scales.sizes), 0)

        return push(self.lower, -1) + push(self.upper, 1)

    def residual(self, x: Array, level: Level, stage: Stage, moves: Array | None = None) -> Array:
        """The equation's left side."""
        forces = Forces(self.pushes(x, stage), self.moves(x) if moves is None else moves)
        total = self.slope(x, level, stage) + self.resistance(x, forces, stage) + self.barrier(x, stage)
        return jnp.where(self.free, total, 0)

    def clipped(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def toward(self, x: Array, target: Array, kept: float) -> Array:
        """`target`, but keeping the share `kept` of the distance from `x` to each bound."""
        low = jnp.where(jnp.isfinite(self.lower), self.lower + kept * (x - self.lower), -jnp.inf)
        high = jnp.where(jnp.isfinite(self.upper), self.upper - kept * (self.upper - x), jnp.inf)
        y = jnp.clip(target, low, high)
        return jnp.where(self.free & (y > self.lower) & (y < self.upper), y, x)

    def inside(self, x: Array, margins: Array) -> Array:
        """`x`, at least `margins` inside its bounds, or a quarter of the way across."""
        margins = jnp.where(self.free, jnp.minimum(margins, (self.upper - self.lower) / 4), 0)
        return jnp.clip(x, self.lower + margins, self.upper - margins)


def pulled_back(function: Callable[[Array], Array], x: Array, weights: Array) -> Array:
    return jax.vjp(function, x)[1](weights)[0] if len(weights) else jnp.zeros_like(x)


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=-1))


def signs(x: Array, index: int = 0) -> Array:
    return jnp.sign(jnp.asarray(pattern(len(x), index), x.dtype))
