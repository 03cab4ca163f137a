"""Second-order cones, plain and rotated, in the scaling of Nesterov and Todd.

The formulas are those of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..._core.arrays import Array, divide, positive_part, root
from ..._core.patterns import join, library
from .base import Cone, ConeScaling, smoothed

_ROOT_HALF = 0.5**0.5


def _reflection(part: Array) -> np.ndarray:
    """J = diag(1, −1, …, −1), as a column."""
    return (2 * np.eye(len(part), 1) - 1).astype(part.dtype)


def _length(u: Array) -> Array:
    """√(uᵀJu), without cancelling twice."""
    tail = library(u).sqrt((u[1:] ** 2).sum(0))
    return library(u).sqrt((u[0] - tail) * (u[0] + tail))


def _boost(w: Array, u: Array) -> Array:
    """The hyperbolic rotation that takes the cone's axis to the unit point w."""
    across = (w[1:] * u[1:]).sum(0)
    return join([(w[0] * u[0] + across)[None], u[1:] + (u[0] + across / (1 + w[0])) * w[1:]])


def _spectral(v: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to both eigenvalues of each column."""
    length = root((v[1:] ** 2).sum(0))
    high, low = function(v[0] + length), function(v[0] - length)
    slope = jnp.where(length > 0, divide(high - low, 2 * length), v[0] > 0)
    return jnp.concatenate([(high + low)[None] / 2, slope * v[1:]])


def _centred(v: Array, give: Array) -> tuple[Array, Array]:
    """An interior slack and multiplier within `give` of those of v."""
    length = root((v[1:] ** 2).sum(0))
    dual = _spectral(v, lambda eigenvalue: smoothed(eigenvalue, v[0] + length, jnp.abs(v[0]) + length, give))
    return dual - v, dual


class _NesterovTodd:
    """W = stretch·boost(w), with W·λ = W⁻¹·s = point, and D = W⁻²."""

    bases: tuple[Array, ...] = ()

    def __init__(self, slack: Array, dual: Array) -> None:
        xp, self._flip = library(slack), _reflection(slack)
        self._slack, lengths = slack, (_length(slack), _length(dual))
        s, z = slack / lengths[0], dual / lengths[1]
        self._w = (s + self._flip * z) / xp.sqrt(2 + 2 * (s * z).sum(0))
        self._stretch, self._size = xp.sqrt(lengths[0] / lengths[1]), xp.sqrt(lengths[0] * lengths[1])
        self._point = self._stretch * _boost(self._w, dual) / self._size  # of unit length
        self.diagonal: Array = -self._flip / self._stretch**2
        self.spikes: tuple[Array, ...] = (2**0.5 * self._flip * self._w / self._stretch,)

    def _scaled(self, slack: Array, dual: Array) -> tuple[Array, Array]:
        return _boost(self._flip * self._w, slack) / self._stretch, self._stretch * _boost(self._w, dual)

    def rate(self, slack: Array, dual: Array) -> Array:
        xp = library(slack)
        seen = (_boost(self._flip * self._point, change) / self._size for change in self._scaled(slack, dual))
        return xp.maximum(*((xp.sqrt((u[1:] ** 2).sum(0)) - u[0]).max() for u in seen))

    def corrector(self, target: Array, slack: Array, dual: Array) -> Array:
        """W(point \\ (target·e − Mehrotra's second-order term)) − s."""
        (u, v), p = self._scaled(slack, dual), self._point
        head, tail = target - (u * v).sum(0), -(u[0] * v[1:] + v[0] * u[1:])
        first = p[0] * head - (p[1:] * tail).sum(0)
        quotient = join([first[None], (tail - first * p[1:]) / p[0]]) / self._size
        return self._stretch * _boost(self._w, quotient) - self._slack


class SecondOrder(Cone):
    """‖s[1:]‖ ≤ s[0]."""

    heads = 1

    @property
    def degree(self) -> int:
        return self.shape[1]

    @property
    def spike_rows(self) -> tuple[range, ...]:
        return (range(self.shape[0]),)

    def sizes(self, squares: Array) -> Array:
        return library(squares).broadcast_to(squares.max(0), self.shape)

    def unit(self, sizes: Array) -> tuple[Array, Array]:
        axis = np.eye(self.shape[0], 1, dtype=sizes.dtype)
        return axis * sizes, axis / sizes

    def scaling(self, slack: Array, dual: Array) -> ConeScaling:
        return _NesterovTodd(slack, dual)

    def central_dual(self, slack: Array) -> Array:
        return _reflection(slack) * slack / (slack[0] ** 2 - (slack[1:] ** 2).sum(0))

    def projection(self, v: Array, units: Array, near: Array) -> Array:
        return _spectral(v, positive_part)

    def stiffness(self, v: Array, units: Array, near: Array, give: Array) -> ConeScaling:
        slack, dual = _centred(v, give)
        return self.scaling(slack * units, dual / units)


def _mixed(u: Array, first: Array | float, second: Array | float) -> Array:
    """The sum and the difference of the first two rows, each times its factor."""
    a, b = first * u[:1], second * u[1:2]
    return join([a + b, a - b, u[2:]])


def _unmixed(u: Array, first: Array | float, second: Array | float) -> Array:
    """The transpose of `_mixed`."""
    return join([first * (u[:1] + u[1:2]), second * (u[:1] - u[1:2]), u[2:]])


class _Balanced:
    """‖e‖² ≤ a·b is ‖(e, (a/k − k·b)/2)‖ ≤ (a/k + k·b)/2. With k = √(a/b), nothing cancels in it."""

    bases: tuple[Array, ...] = ()

    def __init__(self, slack: Array, dual: Array) -> None:
        self._k = k = library(slack).sqrt(slack[0] / slack[1])
        self._plain = plain = _NesterovTodd(*self._seen(slack, dual))
        weight = plain.diagonal[1]
        # −a·b = (a/k − k·b)²/2 − (a/k)²/2 − (k·b)²/2
        self.diagonal: Array = join(
            [-weight[None] / (2 * k**2), -weight[None] * k**2 / 2, plain.diagonal[2:]]
        )
        cross = (weight / 2) ** 0.5 * library(k).stack([1 / k, -k])
        self.spikes: tuple[Array, ...] = _unmixed(plain.spikes[0], 0.5 / k, 0.5 * k), cross

    def _seen(self, slack: Array, dual: Array) -> tuple[Array, Array]:
        return _mixed(slack, 0.5 / self._k, 0.5 * self._k), _mixed(dual, self._k, 1 / self._k)

    def rate(self, slack: Array, dual: Array) -> Array:
        return self._plain.rate(*self._seen(slack, dual))

    def corrector(self, target: Array, slack: Array, dual: Array) -> Array:
        return _unmixed(self._plain.corrector(target, *self._seen(slack, dual)), self._k, 1 / self._k)


class Rotated(Cone):
    """‖s[2:]‖² ≤ s[0]·s[1], with both factors ≥ 0. `output` is 0 if it defines s[0], and 2 if s[2:]."""

    output: int = 0
    static = ("shape", "output")
    heads = 2

    @property
    def degree(self) -> int:
        return self.shape[1]

    @property
    def spike_rows(self) -> tuple[range, ...]:
        return range(self.shape[0]), range(2)

    @property
    def tied(self) -> np.ndarray:
        rows = np.arange(self.shape[0])[:, None]
        return np.broadcast_to((rows >= 2) | (rows == self.output), self.shape)

    def sizes(self, squares: Array) -> Array:
        xp, (a, b), entries = library(squares), squares[:2], squares[2:].max(0)
        if self.output:
            entries = xp.sqrt(a) * xp.sqrt(b)
        else:
            a = divide(squares[2:].sum(0), xp.sqrt(b)) ** 2
        return join([a[None], b[None], xp.broadcast_to(entries, squares[2:].shape)])

    def unit(self, sizes: Array) -> tuple[Array, Array]:
        axis = (np.arange(self.shape[0])[:, None] < 2).astype(sizes.dtype)
        return axis * sizes, axis / (2 * sizes)

    def scaling(self, slack: Array, dual: Array) -> ConeScaling:
        return _Balanced(slack, dual)

    def central_dual(self, slack: Array) -> Array:
        return join([slack[1::-1] / 2, -slack[2:]]) / (slack[0] * slack[1] - (slack[2:] ** 2).sum(0))

    def metric(self, sizes: Array) -> Array:
        """In these units the cone is ‖e‖² ≤ 2ab, which is the plain one turned by 45°."""
        shared = _ROOT_HALF * jnp.sqrt(sizes[0]) * jnp.sqrt(sizes[1])
        return jnp.concatenate([sizes[:2], jnp.broadcast_to(shared, sizes[2:].shape)])

    def projection(self, v: Array, units: Array, near: Array) -> Array:
        return _turned(_spectral(_turned(v), positive_part))

    def stiffness(self, v: Array, units: Array, near: Array, give: Array) -> ConeScaling:
        slack, dual = _centred(_turned(v), give)
        return self.scaling(_turned(slack) * units, _turned(dual) / units)


def _turned(u: Array) -> Array:
    return _mixed(u, _ROOT_HALF, _ROOT_HALF)
