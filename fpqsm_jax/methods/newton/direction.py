"""One predictor-corrector step, and how far to take it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import Array, divide
from .frame import Frame, Ratios, filled, split
from .system import System

_HALVINGS = 40
_CEILING = 0.1  # the violation of a curved constraint that a step may cause, as a share of its terms


class Iterate(NamedTuple):
    z: Array
    slack: Array
    dual: Array


class Weights(NamedTuple):
    """A multiplier's step is inverse·(wanted change in slack·dual) + d·(residual + change in constraint)."""

    inequality: Array
    inverse: Array
    d: Array
    give: Array  # how far an inequality yields for each unit of step in its multiplier


class Direction(NamedTuple):
    step: Iterate
    primal: Array  # step lengths
    dual: Array
    outlook: Array  # what the predictor still hopes to gain
    bend: Array
    stiffness: Array
    trusted: Array


def _longest(values: Array, steps: Array, counted: Array) -> Array:
    """1 / the longest step that keeps the counted values positive."""
    return jnp.max(jnp.where(counted, -steps / jnp.where(counted, values, 1), 0), initial=0)


def predict_and_correct(
    frame: Frame, system: System, at: Iterate, weights: Weights, least_gap: Array
) -> Direction:
    """Mehrotra's direction."""
    counted, residual = weights.inequality, frame.values + at.slack
    products = jnp.where(counted, at.slack * at.dual, 0)
    gap, count = jnp.sum(products), jnp.maximum(jnp.sum(counted, dtype=products.dtype), 1)

    def towards(wanted: Array) -> tuple[Iterate, Array]:
        shift = weights.inverse * (wanted - products) + weights.d * residual
        dz, change, trusted = system.solve(-frame.gradient - frame.transpose_times(at.dual + shift), shift)
        dual = shift + weights.d * change
        return Iterate(dz, jnp.where(counted, weights.give * dual - residual - change, 0), dual), trusted

    def lengths(step: Iterate, share: Array | float) -> tuple[Array, ...]:
        return tuple(share / jnp.maximum(_longest(v, s, counted), share) for v, s in zip(at[1:], step[1:]))

    predictor, _ = towards(jnp.zeros_like(products))
    primal, dual = lengths(predictor, 1.0)
    reached = jnp.sum(
        jnp.where(counted, (at.slack + primal * predictor.slack) * (at.dual + dual * predictor.dual), 0)
    )
    shrink = jnp.clip(divide(reached, gap), 0, 1)
    target = jnp.maximum(shrink**3 * gap, jnp.minimum(least_gap, gap))
    # After a short predictor its second-order term is mostly noise.
    trust = jnp.minimum(1, 10 * jnp.minimum(primal, dual))
    step, trusted = towards(jnp.where(counted, target / count - trust * predictor.slack * predictor.dual, 0))
    primal, dual = lengths(step, 1 - jnp.clip(shrink, 1e-3, 2e-2))
    wrong_way = jnp.sum(jnp.where(counted, jnp.maximum(-at.dual - predictor.dual, 0) * at.slack, 0))
    outlook = jnp.stack([wrong_way, system.bend(predictor.z)])
    return Direction(step, primal, dual, outlook, system.bend(step.z), system.stiffness, trusted)


def _moved(frame: Frame, z: Array, dz: Array, length: Array) -> tuple[Array, Array]:
    """The point `length` along the chart's straight line, and the factor by which the chart shrinks."""
    model, shrink = frame.model, 1 - length * (frame.chart @ dz)
    moved = jnp.clip(z + length / shrink * dz, model.lower, model.upper)
    return moved.at[-1].set(z[-1] + length * dz[-1]) if model.has_level else moved, shrink


class Trial(NamedTuple):
    length: Array
    growth: Array  # of each denominator
    bulge: Array  # how far each curved constraint rose above its tangent
    accepted: Array
    count: Array


def line_search(
    frame: Frame, ratios: Ratios, at: Iterate, step: Iterate, longest: Array, credit: Array, optimising: Array
) -> Trial:
    """Halve the step until the functions are defined and the Lagrangian stays near its linear model.

    It may bend away by `credit` for each unit of step, so a linear problem takes every step whole.
    A curved constraint with a small multiplier would hardly count in that, so it also has a ceiling.
    """
    model, curves = frame.model, frame.model.level.shape[0]
    weights = split(model, jnp.maximum(at.dual, at.dual + longest * step.dual))
    values, slope = split(model, frame.values), frame.slopes @ step.z
    noise = 64 * model.eps * (jnp.abs(ratios.value) + ratios.terms @ jnp.abs(at.z))
    sizes = jnp.abs(frame.slopes[:curves]) @ jnp.abs(at.z) + jnp.abs(values.curved)
    noise += 64 * model.eps * weights.curved @ sizes
    ceiling = jnp.maximum(1.01 * values.curved, _CEILING * sizes)

    def trial(last: Trial) -> Trial:
        length = last.length / 2
        z, shrink = _moved(frame, at.z, step.z, length)
        tops, bottoms = model.parts(z)
        usable = jnp.all(jnp.isfinite(tops) & jnp.isfinite(bottoms) & (bottoms > 0))
        bottoms = jnp.where(ratios.wrong_sign | ~optimising, ratios.bottoms, bottoms)
        if model.has_level:
            actual = (tops - frame.level * bottoms) / ratios.bottoms
            linear = shrink * values.ratios + length * (slope[curves:] + step.z[-1])
            excess = weights.ratios @ (shrink * actual - linear)
        else:
            excess = tops[0] / bottoms[0] - ratios.value - length * (frame.gradient @ step.z)
        excess = jnp.where(optimising, jnp.where(usable, excess, jnp.inf), 0)
        curved = jnp.where(jnp.isfinite(model.level), model.curved(z) - model.level, 0)
        bulge = shrink * (curved - values.curved) - length * slope[:curves]
        # Within the slack a bulge is free. Or else steps would close in on a norm's kink for ever.
        spare = 0.5 * split(model, at.slack + length * step.slack).curved
        excess += weights.curved @ jnp.where(bulge > 0, jnp.maximum(bulge - spare, 0), bulge)
        accepted = (excess <= length * credit + noise) & jnp.isfinite(excess)
        accepted &= jnp.all((curved <= ceiling) | (sizes == 0))
        return Trial(length, bottoms / ratios.bottoms, bulge, accepted, last.count + 1)

    hopeless = ~jnp.isfinite(longest + credit)
    count = jnp.where(hopeless, _HALVINGS, 0)
    start = Trial(
        2 * longest, jnp.ones_like(ratios.bottoms), jnp.zeros_like(sizes), jnp.asarray(False), count
    )
    found = jax.lax.while_loop(lambda last: ~last.accepted & (last.count < _HALVINGS), trial, start)
    return found._replace(length=jnp.where(found.accepted, found.length, 0))


def take(frame: Frame, at: Iterate, step: Iterate, found: Trial, dual: Array, cut: Array) -> Iterate:
    """The new iterate, with slacks and multipliers carried into the chart at the new point."""
    model = frame.model
    z, shrink = _moved(frame, at.z, step.z, found.length)
    factor = shrink * (1 + filled(model, z.dtype, ratios=found.growth - 1) if model.has_level else 1)
    slack = at.slack + found.length * step.slack
    duals = at.dual + dual * step.dual
    if model.level.shape[0]:
        bulge = filled(model, z.dtype, curved=found.bulge)
        # A step cut short by a bulge shows that the multiplier, and so the curvature, was too small.
        duals = jnp.where(cut & (bulge > 0.05 * slack), 4 * jnp.maximum(duals, at.dual), duals)
        slack = jnp.maximum(slack - bulge, 0.2 * slack)  # so that the barrier feels the true boundary
    return Iterate(z, (slack / factor).at[-1].set(1), duals * factor)
