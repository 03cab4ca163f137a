"""Moving along the path of roots: a damped Newton step within a stage, and a tangent step to the next."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.arrays import Array, select
from ..._core.lanes import when
from ..base import RUNNING
from . import linear
from .equation import Equation, Level, Stage, lengths
from .line_search import step_length
from .newton import KEPT, Newton
from .start import first_point, paper_step

_FIRST_GIVE = 0.1  # soft enough for Newton steps to cross many kinks at once
_FIRST_BLUR = 0.01  # below the give, so that barriers do not hide which constraints bind
_SHRINK = 0.1  # from one stage to the next
_CENTRED = 0.01  # a stage is solved once a full step promises less than this share of its blur
_NEGLIGIBLE = 1e-6  # and whatever the step's length, below this share
_FULL = 0.5  # a shorter step met a kink
_CAUTION = 0.01, 10  # the range of the damping's factor
_CAUTION_RATE = 3  # by which a short step raises that factor, and a whole one lowers it
_LEAST_SIZE = 1e-3  # of x's first size, for an optimum at the origin
_STAGE_STEPS = 60  # that a stage may take, and more with size: near a vertex a step settles one constraint


class Path(NamedTuple):
    x: Array  # near the stage's root. The state's point is the answer drawn from it
    stage: Stage
    level: Array  # Dinkelbach's α, or NaN while the value at x serves
    strengths: Array  # of the mappings, where they were last at work
    home: Array  # the first point
    caution: Array  # see `Newton`
    across: Array  # likewise
    stage_steps: Array
    last_decrement: Array
    bending: Array
    fixed: Array  # whether the mappings fix the state's point
    gap: Array
    status: Array
    cause: Array

    def sizes(self, x: Array) -> Array:
        return jnp.abs(x) + jnp.maximum(jnp.mean(jnp.abs(x)), _LEAST_SIZE * jnp.mean(self.stage.scales.sizes))

    def stuck(self) -> Array:
        return self.stage_steps >= _STAGE_STEPS + min(len(self.x), linear.DENSE_UP_TO) // 2


class Move(NamedTuple):
    newton: Newton
    x: Array  # after the line search
    length: Array
    centred: Array  # whether that is the stage's root, as nearly as matters
    tangents: Array  # see `Newton.tangents`; zero unless centred


def begun(equation: Equation, x: Array) -> Path:
    bending = equation.model.objective._bending(x)
    x, scales = first_point(equation, x, bending)
    one, zero, no = jnp.ones((), x.dtype), jnp.int32(0), jnp.asarray(False)
    return Path(
        x=x,
        stage=Stage(_FIRST_GIVE * one, _FIRST_BLUR * one, scales),
        level=jnp.nan * one,
        strengths=scales.strengths,
        home=x,
        caution=one,
        across=no,
        stage_steps=zero,
        last_decrement=jnp.inf * one,
        bending=bending,
        fixed=no,
        gap=jnp.inf * one,
        status=zero + RUNNING,
        cause=zero,
    )


def newton_move(equation: Equation, now: Path) -> Move:
    x, stage = now.x, now.stage
    level = equation.level(x, stage)
    level = Level(jnp.where(jnp.isnan(now.level), level.value, now.level), level.bottoms)
    newton = Newton(equation, x, level, stage, now.sizes(x), now.caution, now.across)
    direction = newton.direction
    jitter = newton.jitter * lengths(direction) / len(x) ** 0.5
    along = lambda t: equation.toward(x, x + t * direction, KEPT)

    def slope(t: Array) -> Array:
        y = along(t)
        rate = equation.residual(y, level, stage) @ jnp.where(y == x + t * direction, direction, 0)
        return jnp.where(jnp.isfinite(equation.level(y).value), rate, jnp.nan)

    length = step_length(slope, -newton.decrement, jitter)
    share = jnp.where(length >= _FULL, _CENTRED, _NEGLIGIBLE)
    centred = jnp.abs(newton.decrement) * jnp.maximum(length, 1) <= share * stage.cost + jitter
    tangents = when(centred, newton.tangents, jnp.zeros((2, len(x)), x.dtype))
    return Move(newton, along(length), length, centred, tangents)


def moved_on(equation: Equation, now: Path, move: Move, shrinks: Array, k: Array) -> Path:
    """The path after its k-th move. `shrinks` says whether the give, and whether the blur, is to shrink."""
    newton, stage, advance = move.newton, now.stage, jnp.any(shrinks)
    factors = jnp.where(shrinks, _SHRINK, 1).astype(now.x.dtype)
    predicted = equation.toward(move.x, move.x + (1 - factors) @ move.tangents, KEPT)
    x = select(advance & jnp.isfinite(equation.level(predicted).value), predicted, move.x)
    failed = ~move.centred & ~(move.length > 0)
    x = when(failed, lambda: paper_step(equation, now.x, stage.give * newton.sizes, now.bending, k), x)
    short = move.length < _FULL
    caution = now.caution * jnp.where(short, _CAUTION_RATE, jnp.where(move.length >= 1, 1 / _CAUTION_RATE, 1))
    return now._replace(
        x=x,
        stage=Stage(stage.give * factors[0], stage.blur * factors[1], stage.scales),
        level=jnp.where(short, jnp.nan, now.level),
        caution=jnp.clip(caution, *_CAUTION).astype(x.dtype),
        across=newton.direction @ newton.bend(newton.direction) < 0,
        stage_steps=jnp.where(advance, 0, now.stage_steps + 1),
        last_decrement=jnp.where(advance, jnp.inf, jnp.abs(newton.decrement)),
    )
