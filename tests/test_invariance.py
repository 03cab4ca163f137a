"""The answer does not change with the units, the order of rows and columns, repeated rows or the start."""

from dataclasses import dataclass, field, replace
from functools import cache

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from common import convex_optimum
from scipy.sparse import csr_array

import fpqsm_jax as fp

N, M, CAP = 7, 9, 5.0
# The numerator's curved part, as the solver and as CVXPY get it. Each is positively homogeneous.
KINDS = {
    "linear": (lambda r: 0 * r[0], lambda r: 0),
    "norm": (jnp.linalg.norm, cp.norm),
    "kinked": (lambda r: jnp.abs(r).sum(), cp.norm1),
}


@dataclass(frozen=True)
class Model:
    """Minimise (curved(factor·x − 1) + p·x + 1) / (q·x + 1) with lower ≤ matrix·x ≤ upper, 0 ≤ x ≤ CAP.

    The solver's variables are `sizes` × x[`order`], and its objective is `worth` times this one.
    """

    kind: str
    factor: np.ndarray
    p: np.ndarray
    q: np.ndarray
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray = field(default_factory=lambda: np.ones(N))
    order: np.ndarray = field(default_factory=lambda: np.arange(N))
    sizes: np.ndarray = field(default_factory=lambda: np.ones(N))
    worth: float = 1.0
    form: object = np.asarray

    def with_rows(self, rows, factors=1.0):
        """These rows, each times its factor, which may be negative."""
        factors = np.broadcast_to(factors, len(rows))
        lower, upper = np.sort([factors * self.lower[rows], factors * self.upper[rows]], axis=0)
        return replace(self, matrix=factors[:, None] * self.matrix[rows], lower=lower, upper=upper)

    def solve(self):
        """The status, the value and x, in the model's own units and order."""
        factor, p, q, matrix = (
            a[..., self.order] / self.sizes for a in (self.factor, self.p, self.q, self.matrix)
        )
        if self.kind == "linear":
            f = fp.LinearFractional(self.worth * p, self.worth, q, 1.0)
        else:
            curved = KINDS[self.kind][0]
            f = fp.Ratio(lambda z: self.worth * (curved(factor @ z - 1) + p @ z + 1), lambda z: q @ z + 1)
        rows = fp.Polyhedron(self.form(matrix), self.lower, self.upper)
        solution = fp.solve(
            fp.Problem(f, [rows], fp.Box(0, CAP * self.sizes)), self.start[self.order] * self.sizes
        )
        x = (np.asarray(solution.x) / self.sizes)[np.argsort(self.order)]
        return fp.Status(int(solution.status)), float(solution.value) / self.worth, x


@cache
def drawn(kind, seed):
    """A model with two equalities, two ranges and five one-sided rows, and its optimum by Clarabel."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.7)
    used, room = matrix @ rng.uniform(1, 3, N), rng.uniform(0.2, 1, M) * (np.arange(M) >= 2)
    lower, (p, q) = np.where(np.arange(M) < 4, used - room, -np.inf), rng.uniform(0.1, 1, (2, N))
    model = Model(kind, rng.normal(size=(N + 2, N)), p, q, matrix, lower, used + room)
    y, t = cp.Variable(N, nonneg=True), cp.Variable(nonneg=True)
    limits = [matrix @ y <= model.upper * t, matrix[:4] @ y >= lower[:4] * t, y <= CAP * t, q @ y + t == 1]
    due = convex_optimum(cp.Minimize(KINDS[kind][1](model.factor @ y - t) + p @ y + t), limits)
    return model, due, y.value / t.value


def decades(rng, count, reach=6):
    return 10 ** rng.uniform(-reach, reach, count)


CHANGES = {
    "none": lambda model, rng: model,
    "objective units": lambda model, rng: replace(model, worth=10.0 ** rng.choice([-9, 9])),
    "variable units": lambda model, rng: replace(model, sizes=decades(rng, N)),
    "row units": lambda model, rng: model.with_rows(
        np.arange(len(model.lower)), decades(rng, len(model.lower))
    ),
    "row order": lambda model, rng: model.with_rows(rng.permutation(len(model.lower))),
    "column order": lambda model, rng: replace(model, order=rng.permutation(N)),
    "repeated rows": lambda model, rng: model.with_rows(np.tile(np.arange(M), 3), np.repeat([1, 1, -2], M)),
    "zero start": lambda model, rng: replace(model, start=np.zeros(N)),
    "start on the pole": lambda model, rng: replace(model, start=-model.q / (model.q @ model.q)),
    "far start": lambda model, rng: replace(model, start=1e6 * rng.normal(size=N)),
    "sparse matrix": lambda model, rng: replace(model, form=csr_array),
}


def changed(model, change, seed):
    rng = np.random.default_rng([seed, 1])
    for name in CHANGES if change == "all" else [change]:
        model = CHANGES[name](model, rng)
    return model


@pytest.mark.parametrize("change", [*CHANGES, "all"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_stays(kind, change):
    for seed in range(3):
        model, due, best = drawn(kind, seed)
        status, value, x = changed(model, change, seed).solve()
        assert status == fp.Status.OPTIMAL, seed
        assert value == pytest.approx(due, rel=1e-6), seed
        np.testing.assert_allclose(x, best, rtol=0, atol=2e-3)  # a smooth optimum fixes x to √tol
        assert np.all((model.lower - 1e-6 <= model.matrix @ x) & (model.matrix @ x <= model.upper + 1e-6))


@pytest.mark.parametrize("change", [*CHANGES, "all"])
def test_a_conflict_stays(change):
    for seed in range(3):
        model = drawn("linear", seed)[0]
        matrix, upper = model.matrix.copy(), model.upper.copy()
        matrix[-1], upper[-1] = -matrix[4:6].sum(axis=0), -upper[4:6].sum() - 0.05  # more than two rows allow
        assert (
            changed(replace(model, matrix=matrix, upper=upper), change, seed).solve()[0]
            == fp.Status.INFEASIBLE
        )
