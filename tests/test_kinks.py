"""Kinks in plain jax.numpy are lifted and proved, and look-alikes are not. References are CVXPY's."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, convex_optimum

import fpqsm_jax as fp

N, T, K = 4, 12, 3
RNG = np.random.default_rng(0)
A, B, Q = RNG.normal(size=(T, N)), RNG.normal(size=T), RNG.uniform(-0.2, 0.2, N)
BOX, X0 = fp.Box(-1, 1), np.zeros(N)


def assert_proved(solution, due, tolerance=1e-6):
    assert solution.status == fp.Status.OPTIMAL, solution.message
    assert float(solution.value) == pytest.approx(due, rel=tolerance)
    assert solution.proved


def least_ratio(top, bottom, limits):
    """Dinkelbach's iteration on CVXPY expressions, for a convex top ≥ 0 and a concave bottom > 0."""
    level = 0.0
    for _ in range(30):
        convex_optimum(cp.Minimize(top - level * bottom), limits)
        level, last = float(top.value / bottom.value), level
        if abs(level - last) <= 1e-9 * level:
            return level
    raise AssertionError("the reference did not converge")


def running_max(r):
    return cp.hstack([cp.max(r[: i + 1]) for i in range(r.size)])


def symmetric(r, reshape):
    square = reshape(r[:9], (3, 3), order="C")
    return square + square.T


spectrum = lambda r: jnp.linalg.eigvalsh(symmetric(r, jnp.reshape))
positive_parts, absolute = lambda r: cp.sum(cp.pos(r)), cp.norm1
largest = lambda r: cp.sum_largest(r, K)
# Convex functions of a vector r of T entries.
SPELLINGS = {
    "abs": (lambda r: jnp.abs(r).sum(), absolute),
    "built-in abs": (lambda r: abs(r).mean() * T, absolute),
    "abs as maximum": (lambda r: jnp.maximum(r, -r).sum(), absolute),
    "abs as where": (lambda r: jnp.where(r < 0, -r, r).sum(), absolute),
    "abs in jit": (jax.jit(lambda r: jax.jit(jnp.abs)(r) @ jnp.ones(T)), absolute),
    "1-norm": (lambda r: jnp.linalg.norm(r, 1), absolute),
    "maximum": (lambda r: jnp.maximum(r, 0).sum(), positive_parts),
    "minimum": (lambda r: -jnp.minimum(0, -r).sum(), positive_parts),
    "relu": (lambda r: jax.nn.relu(r).sum(), positive_parts),
    "clip below": (lambda r: jnp.clip(r, 0).sum(), positive_parts),
    "clip above": (lambda r: -jnp.clip(-r, max=0).sum(), positive_parts),
    "where": (lambda r: jnp.where(r > 0, r, 0).sum(), positive_parts),
    "where of two": (
        lambda r: jnp.where(r[:6] >= r[6:], r[:6], r[6:]).sum(),
        lambda r: cp.sum(cp.maximum(r[:6], r[6:])),
    ),
    "pinball": (
        lambda r: jnp.maximum(0.9 * r, -0.1 * r).sum(),
        lambda r: positive_parts(r) - 0.1 * cp.sum(r),
    ),
    "max": (jnp.max, cp.max),
    "min": (lambda r: -r.min(), lambda r: -cp.min(r)),
    "max by rows": (
        lambda r: r.reshape(3, 4).max(axis=1).sum(),
        lambda r: cp.sum(cp.max(cp.reshape(r, (3, 4), order="C"), axis=1)),
    ),
    "last of a sort": (lambda r: jnp.sort(r)[-1], cp.max),
    "ptp": (jnp.ptp, cp.ptp),
    "2-norm": (jnp.linalg.norm, cp.norm),
    "root of squares": (lambda r: jnp.sqrt(jnp.sum(r**2)), cp.norm),
    "root of a product": (lambda r: jnp.sqrt(r @ r), cp.norm),
    "std": (jnp.std, cp.std),
    "norms by rows": (
        lambda r: jnp.linalg.norm(r.reshape(4, 3), axis=1).sum(),
        lambda r: cp.sum(cp.norm(cp.reshape(r, (4, 3), order="C"), axis=1)),
    ),
    "inf-norm": (lambda r: jnp.linalg.norm(r, jnp.inf), cp.norm_inf),
    "sort, largest": (lambda r: jnp.sort(r)[-K:].sum(), largest),
    "sort, reversed": (lambda r: jnp.sort(r)[::-1][:K].sum(), largest),
    "sort, descending": (lambda r: jnp.sort(r, descending=True)[:K].sum(), largest),
    "sort, smallest": (lambda r: -jnp.sort(r)[:K].mean(), lambda r: -cp.sum_smallest(r, K) / K),
    "top_k": (lambda r: jax.lax.top_k(r, K)[0].sum(), largest),
    "top_k of abs": (lambda r: jax.lax.top_k(jnp.abs(r), K)[0].mean(), lambda r: largest(cp.abs(r)) / K),
    "cummax": (lambda r: (jax.lax.cummax(r) - r).max(), lambda r: cp.max(running_max(r) - r)),
    "accumulate": (lambda r: (jnp.maximum.accumulate(r) - r).mean(), lambda r: cp.mean(running_max(r) - r)),
    "cummin": (lambda r: (r - jax.lax.cummin(r)).max(), lambda r: cp.max(r + running_max(-r))),
    "largest eigenvalue": (lambda r: spectrum(r)[-1], lambda r: cp.lambda_max(symmetric(r, cp.reshape))),
    "least eigenvalue": (lambda r: -spectrum(r).min(), lambda r: -cp.lambda_min(symmetric(r, cp.reshape))),
    "dead zone": (
        lambda r: jnp.maximum(jnp.abs(r) - 0.3, 0).sum(),
        lambda r: positive_parts(cp.abs(r) - 0.3),
    ),
    "downside deviation": (lambda r: jnp.sqrt(jnp.sum(jnp.minimum(r, 0) ** 2)), lambda r: cp.norm(cp.neg(r))),
}
PLACES = "numerator", "denominator", "worst ratio", "quasiconvex", "sublevel"
OFFSET = 30.0  # beyond the size of these functions at the optimum, so that ratios keep their signs


def placed(place, ours, theirs):
    """A problem with a convex function of x in this place, and its optimum."""
    x = cp.Variable(N)
    g, box = theirs(x), [cp.abs(x) <= 1]
    if place == "numerator":
        f = fp.Ratio(lambda x: ours(x) + OFFSET, lambda x: Q @ x + 1)
        return fp.Problem(f, domain=BOX), least_ratio(g + OFFSET, Q @ x + 1, box)
    if place == "denominator":
        shift = 1 - convex_optimum(cp.Minimize(g), box)
        f = fp.Ratio(lambda x: Q @ x + 1, lambda x: ours(x) + shift)
        return fp.Problem(f, domain=BOX, maximize=True), 1 / least_ratio(g + shift, Q @ x + 1, box)
    if place == "worst ratio":
        f = fp.WorstRatio(lambda x: ours(x) + OFFSET + jnp.array([x[0], -x[1]]), lambda x: Q @ x + 1)
        return fp.Problem(f, domain=BOX), least_ratio(g + OFFSET + cp.maximum(x[0], -x[1]), Q @ x + 1, box)
    if place == "quasiconvex":
        f = fp.Quasiconvex(lambda x: ours(x) + OFFSET)
        return fp.Problem(f, domain=BOX), convex_optimum(cp.Minimize(g + OFFSET), box)
    level = convex_optimum(cp.Minimize(g), box) + 0.3
    problem = fp.Problem(fp.LinearFractional(np.ones(N), 5, Q, 1), [fp.Sublevel(ours, level)], BOX)
    return problem, least_ratio(cp.sum(x) + 5, Q @ x + 1, [*box, g <= level])


def spelled(name, place):
    ours, theirs = SPELLINGS[name]
    return placed(place, lambda x: ours(A @ x + B), lambda x: theirs(A @ x + B))


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling(name):
    problem, due = spelled(name, "numerator")
    assert_proved(fp.solve(problem, X0), due)


@pytest.mark.parametrize("place", PLACES[1:])
@pytest.mark.parametrize("name", ["abs", "2-norm", "top_k", "cummax", "largest eigenvalue", "dead zone"])
def test_each_place(name, place):
    problem, due = spelled(name, place)
    assert_proved(fp.solve(problem, X0), due)


def expression(rng, depth):
    """A random convex vector of T entries, as a function for JAX and one for CVXPY."""
    if depth == 0:
        a, b = rng.normal(size=(T, N)) / 2, rng.normal(size=T) / 2
        return (lambda x: a @ x + b,) * 2
    (f, g), (other_f, other_g) = expression(rng, depth - 1), expression(rng, rng.integers(depth))
    affine, c = expression(rng, 0)[0], rng.uniform(0.2, 1)
    mix, k = rng.random((T, T)) / T, int(rng.integers(2, T))
    rules = [
        (lambda x: f(x) + jnp.abs(affine(x)), lambda x: g(x) + cp.abs(affine(x))),
        (lambda x: c * f(x) + other_f(x), lambda x: c * g(x) + other_g(x)),
        (lambda x: jnp.maximum(f(x), other_f(x)), lambda x: cp.maximum(g(x), other_g(x))),
        (lambda x: -jnp.minimum(-f(x), affine(x)), lambda x: -cp.minimum(-g(x), affine(x))),
        (lambda x: jax.nn.relu(f(x) - c), lambda x: cp.pos(g(x) - c)),
        (lambda x: jnp.where(f(x) > c, f(x), c), lambda x: cp.maximum(g(x), c)),
        (lambda x: mix @ f(x), lambda x: mix @ g(x)),
        (lambda x: jax.lax.cummax(f(x)) - affine(x), lambda x: running_max(g(x)) - affine(x)),
        (lambda x: affine(x) + f(x).max(), lambda x: affine(x) + cp.max(g(x))),
        (lambda x: affine(x) + jnp.sort(f(x))[-k:].mean(), lambda x: affine(x) + cp.sum_largest(g(x), k) / k),
        (
            lambda x: affine(x) + c * jnp.linalg.norm(jnp.maximum(f(x), 0)),
            lambda x: affine(x) + c * cp.norm(cp.pos(g(x))),
        ),
    ]
    return rules[rng.integers(len(rules))]


def random_problem(seed):
    f, g = expression(np.random.default_rng(seed), 1 + seed % 3)
    return placed(PLACES[seed % len(PLACES)], lambda x: f(x).mean(), lambda x: cp.mean(g(x)))


@pytest.mark.parametrize("seed", range(30))
def test_a_random_expression(seed):
    problem, due = random_problem(seed)
    assert_proved(fp.solve(problem, X0), due)


def convex_on_samples(function, count=4000):
    ends = np.random.default_rng(1).uniform(-1, 1, (2, count, N))
    left, right, middle = jax.jit(jax.vmap(jax.vmap(function)))(np.array([*ends, ends.mean(axis=0)]))
    return bool(np.all(middle <= (left + right) / 2 + 1e-9))


LOOK_ALIKES = {
    "median": jnp.median,
    "value at risk": lambda r: jnp.sort(r)[-K],
    "quantile": lambda r: jnp.quantile(r, 0.8),
    "trimmed mean": lambda r: jnp.sort(r)[1:-1].mean(),
    "the smallest, summed": lambda r: jnp.sort(r)[:K].sum(),
    "falling weights on a sort": lambda r: jnp.sort(r) @ np.linspace(1, 0, T),
    "last of top_k": lambda r: jax.lax.top_k(r, K)[0][-1],
    "abs with the wrong sign": lambda r: -jnp.abs(r).sum(),
    "abs with mixed signs": lambda r: jnp.abs(r) @ np.r_[np.ones(T - 1), -3],
    "abs of a kink": lambda r: jnp.abs(jnp.abs(r) - 1).sum(),
    "where with a jump": lambda r: jnp.where(r > 0, r + 1, 0).sum(),
    "where at another threshold": lambda r: jnp.where(r > 0.5, r, 0).sum(),
    "where on another entry": lambda r: jnp.where(r[::-1] > 0, r, 0).sum(),
    "where that selects a minimum": lambda r: jnp.where(r < 0, r, 0).sum(),
    "clip on both sides": lambda r: jnp.clip(r, 0, 1).sum(),
    "min of max": lambda r: r.reshape(3, 4).max(axis=1).min(),
    "norm of a kink of either sign": lambda r: jnp.linalg.norm(jnp.abs(r) - 2),
    "middle eigenvalue": lambda r: spectrum(r)[1],
    "indefinite form": lambda r: r @ np.diag(np.r_[np.ones(T - 2), -9, -9]) @ r,
    "drawdown of compounded wealth": lambda r: (
        1 - jnp.cumprod(1 + r / 9) / jax.lax.cummax(jnp.cumprod(1 + r / 9))
    ).max(),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_a_look_alike_is_never_proved(name):
    function = lambda x: LOOK_ALIKES[name](A @ x + B)
    assert not convex_on_samples(function)
    ratio = fp.Ratio(lambda x: function(x) + 1e3, lambda x: Q @ x + 1)
    assert not fp.solve(fp.Problem(ratio, domain=BOX), X0, max_steps=5).proved


def test_a_constraint_not_known_to_be_convex_never_proves_infeasibility():
    """Both ends of the interval are feasible, and the start is at the constraint's flat top."""
    outside = fp.Sublevel(lambda x: -jnp.abs(x[0]), -0.5)
    solution = fp.solve(
        fp.Problem(fp.LinearFractional([1], 2, [0], 1), [outside], BOX), np.zeros(1), max_steps=200
    )
    assert solution.status != fp.Status.INFEASIBLE and not solution.proved


def test_bounds_on_x_give_signs():
    """x³ is convex only where x ≥ 0."""
    ratio = fp.Ratio(lambda x: x[0] ** 3 + 2, lambda x: x[0] + 2)
    best = min(root.real for root in np.roots([2, 6, 0, -2]) if root.real > 0)
    assert_proved(fp.solve(fp.Problem(ratio, domain=fp.Box(0, 1)), np.ones(1)), 3 * best**2)
    assert not fp.solve(fp.Problem(ratio, domain=BOX), np.ones(1), max_steps=5).proved


@pytest.mark.slow
def test_facts_about_data_are_checked_for_each_lane():
    build = lambda d: fp.Problem(
        fp.Ratio(lambda x: x @ jnp.diag(d) @ x + 9, lambda x: 2 + 0 * x[0]), domain=BOX
    )
    batch = fp.solve_batch(build, np.array([[1.0, 2.0], [1.0, -2.0]]), np.full(2, 0.5), max_steps=60)
    assert batch.proved.tolist() == [True, False]
    close(batch.value[0], 4.5, 1e-7)


@pytest.mark.slow
def test_a_lifting_under_jit_and_vmap():
    f = lambda b: fp.Ratio(lambda x: jnp.sort(A @ x + b)[-K:].sum() + OFFSET, lambda x: Q @ x + 1)
    batch = jax.jit(jax.vmap(lambda b: fp.solve(fp.Problem(f(b), domain=BOX), X0)))(np.array([B, -B]))
    x = cp.Variable(N)
    close(
        batch.value,
        [least_ratio(largest(A @ x + b) + OFFSET, Q @ x + 1, [cp.abs(x) <= 1]) for b in (B, -B)],
        1e-6,
    )
    assert batch.proved.all()


def test_deep_nesting():
    def staircase(x):
        height = x[0]
        for k in range(1100):  # beyond Python's recursion limit
            height = jnp.maximum(height - 1e-3, -x[0] - k % 2)
        return height + 2

    assert "convex" in str(fp.explain(fp.Problem(fp.Quasiconvex(staircase), domain=BOX), np.zeros(1)))


def test_explain_names_the_curvature_and_the_lifting():
    text = str(fp.explain(spelled("abs", "numerator")[0], X0))
    assert all(word in text for word in ("numerator", "convex", "denominator", "affine", "abs", "Newton"))


def test_explain_names_the_line_where_a_proof_fails():
    def value_at_risk(x):
        return jnp.sort(A @ x + B)[-K] + OFFSET

    text = str(fp.explain(fp.Problem(fp.Ratio(value_at_risk, lambda x: Q @ x + 1), domain=BOX), X0))
    assert "sort" in text and f"test_kinks.py:{value_at_risk.__code__.co_firstlineno + 1}" in text
