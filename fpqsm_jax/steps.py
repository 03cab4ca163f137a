"""Rules for the step size v_k and the averaging weight α_k. Steps count from k = 1."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._core.arrays import Array, for_jax, is_traced, like
from ._core.checks import NONNEGATIVE, POSITIVE, Checked, enforce, real
from .functions import Function


class Rule(Checked):
    """A number for each step."""

    def __call__(self, k: Any) -> Array:
        """The value at step k ≥ 1."""
        return self._at(k, jnp.zeros(()) if is_traced((self, k)) else np.zeros(()))

    def step_at(self, k: Array) -> Array:
        """What a subclass defines: the value at each entry of k, a floating-point array."""
        raise NotImplementedError(f"{type(self).__name__} must define step_at(self, k).")

    def _at(self, k: Array, x: Array) -> Array:
        """The value at step k, in the library and dtype of `x`."""
        return like(self.step_at(like(k, x)), x)

    def _along(self, ks: np.ndarray, x: np.ndarray) -> Array:
        """The values at many steps."""
        return self._at(ks, x)


class Constant(Rule):
    size: Array
    limits = {"size": POSITIVE}

    def _at(self, k: Array, x: Array) -> Array:
        return like(self.size, x)


class Diminishing(Rule):
    size: Array
    power: Array
    limits = {"size": POSITIVE, "power": NONNEGATIVE}

    def _at(self, k: Array, x: Array) -> Array:
        return like(self.size, x) / like(k, x) ** like(self.power, x)


class Schedule(Rule):
    """An optax schedule, which counts from zero."""

    function: Any

    def _at(self, k: Array, x: Array) -> Array:
        return like(self.function(k - 1 if isinstance(k, int | jax.Array) else np.int32(int(k) - 1)), x)

    def _along(self, ks: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.array([self._at(k, x) for k in ks])


class Choice(Rule):
    """One of several rules, so that rules of different kinds can share a batch."""

    rules: tuple[Rule, ...]
    index: Array

    def _at(self, k: Array, x: Array) -> Array:
        return jnp.stack([rule._at(k, x) for rule in self.rules])[self.index]


class Table(Rule):
    """A `Choice` among constant and diminishing rules, whose code does not grow with their number."""

    sizes: Array
    powers: Array
    index: Array

    def _valid(self) -> Array:
        return self._chosen()._valid()

    def _chosen(self) -> Diminishing:
        return Diminishing(self.sizes[self.index], self.powers[self.index])

    def _at(self, k: Array, x: Array) -> Array:
        return self._chosen()._at(k, x)


def constant(v: Any) -> Rule:
    """v_k = v."""
    size = real("constant: step size v", v, 0)
    enforce("constant: step size v", size, POSITIVE)
    return Constant(size)


def diminishing(c: Any, power: Any = 1) -> Rule:
    """v_k = c / k^power."""
    size, power = real("diminishing: step size c", c, 0), real("diminishing: power", power, 0)
    enforce("diminishing: step size c", size, POSITIVE)
    enforce("diminishing: power", power, NONNEGATIVE)
    return Diminishing(size, power)


def as_rule(name: str, value: Rule | Callable[[Any], Any] | float, limit: Any = POSITIVE) -> Rule:
    if isinstance(value, Constant | Diminishing):
        enforce(name, value.size, limit)
    if isinstance(value, Rule):
        return value
    if callable(value):
        return Schedule(Function(name, value, "schedule"))
    size = real(name, value, 0)
    enforce(name, size, limit)
    return Constant(size)


def one_of(rules: Sequence[Rule]) -> Rule:
    """A rule that follows `rules[index]`, for an `index` that is set later."""
    xp, index = jnp if is_traced(rules) else np, np.zeros((), np.int32)
    if not all(isinstance(rule, Constant | Diminishing) for rule in rules):
        return Choice(tuple(rules), index)
    sizes = xp.stack([for_jax(rule.size) for rule in rules])  # type: ignore[attr-defined]
    return Table(sizes, xp.stack([for_jax(getattr(rule, "power", 0.0)) for rule in rules]), index)
