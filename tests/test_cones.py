"""Matrix inequalities, complex variables, and convex sets written with ratios and products."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, convex_optimum
from scipy import linalg, optimize

import fpqsm_jax as fp

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(2, 4, 7))
STIFFNESS, MASS = ROOTS @ ROOTS.transpose(0, 2, 1)
CHANNELS = RNG.normal(size=(4, 5)) + 1j * RNG.normal(size=(4, 5))


def assert_proved(solution, due):
    assert solution.status == fp.Status.OPTIMAL, solution.message
    assert float(solution.value) == pytest.approx(due, rel=1e-6)
    assert solution.proved


def largest_eigenvalue(shift=0.0):
    """The least x0 / x1 with x0·MASS ⪰ x1·(STIFFNESS + shift·I)."""
    above = fp.MatrixInequality(lambda x: x[0] * MASS - x[1] * (STIFFNESS + shift * np.eye(4)))
    return fp.Problem(fp.LinearFractional([1, 0], 0, [0, 1], 0), [above], fp.Box([0, 1], [1e3, 2]))


def test_a_generalised_eigenvalue():
    assert_proved(fp.solve(largest_eigenvalue(), np.zeros(2)), linalg.eigvalsh(STIFFNESS, MASS)[-1])


@pytest.mark.slow
def test_the_derivative_of_a_generalised_eigenvalue():
    mode = linalg.eigh(STIFFNESS, MASS)[1][:, -1]
    close(
        jax.grad(lambda shift: fp.solve(largest_eigenvalue(shift), np.ones(2)).value)(0.0), mode @ mode, 1e-4
    )


def test_the_least_condition_number():
    whiten = np.linalg.inv(np.linalg.cholesky(MASS))
    spectrum = lambda d: jnp.linalg.eigvalsh(whiten @ jnp.diag(d) @ whiten.T)
    ratio = fp.Ratio(lambda d: spectrum(d)[-1], lambda d: spectrum(d)[0])
    d, ceiling = cp.Variable(4), cp.Variable()
    due = convex_optimum(cp.Minimize(ceiling), [cp.diag(d) >> MASS, cp.diag(d) << ceiling * MASS])
    assert_proved(fp.solve(fp.Problem(ratio, domain=fp.Simplex(1)), np.full(4, 0.25)), due)


def test_a_semidefinite_variable():
    ratio = fp.Ratio(lambda x: jnp.sum(STIFFNESS * x), lambda x: jnp.sum(MASS * x))
    unit_trace = fp.Affine(np.eye(4).reshape(1, -1), [1])
    solution = fp.solve(fp.Problem(ratio, [unit_trace], fp.PositiveSemidefinite()), np.eye(4))
    assert_proved(solution, linalg.eigvalsh(STIFFNESS, MASS)[0])
    assert solution.x.shape == (4, 4) and np.linalg.eigvalsh(solution.x)[0] > -1e-7


def test_a_matrix_inequality_in_conflict():
    """The matrix needs x0·x1 ≥ 4."""
    product = fp.MatrixInequality(lambda x: jnp.array([[x[0], 2], [2, x[1]]]))
    cost = fp.LinearFractional([1, 4], 0, [0, 0], 1)
    assert_proved(fp.solve(fp.Problem(cost, [product], fp.Box(0, 9)), np.zeros(2)), 8)
    solution = fp.solve(fp.Problem(cost, [product], fp.Box(0, 1)), np.zeros(2))
    assert solution.status == fp.Status.INFEASIBLE and "MatrixInequality" in solution.message


def test_a_beam_has_complex_weights():
    wanted, leak = CHANNELS[0], np.r_[CHANNELS[1:].conj(), 0.5 * np.eye(5)]
    ratio = fp.Ratio(lambda w: jnp.vdot(wanted, w).real, lambda w: jnp.linalg.norm(leak @ w))
    solution = fp.solve(fp.Problem(ratio, [fp.Ball(0, 1)], maximize=True), np.zeros(5, complex))
    best = np.linalg.solve(leak.conj().T @ leak, wanted)
    assert_proved(solution, np.sqrt(np.vdot(wanted, best).real))
    close(solution.x / np.linalg.norm(solution.x), best / np.linalg.norm(best), 1e-3)


def test_the_modulus_is_a_cone():
    """The lowest side lobe, with a limit on each antenna."""
    lobe = fp.Ratio(lambda w: jnp.abs(CHANNELS[1:] @ w).max() + 0.1, lambda w: (CHANNELS[0] @ w).real)
    gain, each = fp.Sublevel(lambda w: -(CHANNELS[0] @ w).real, -0.1), fp.Sublevel(jnp.abs, 0.3)
    y, t = cp.Variable(5, complex=True), cp.Variable(nonneg=True)
    limits = [cp.real(CHANNELS[0] @ y) == 1, cp.abs(y) <= 0.3 * t, 0.1 * t <= 1]
    due = convex_optimum(cp.Minimize(cp.max(cp.abs(CHANNELS[1:] @ y)) + 0.1 * t), limits)
    solution = fp.solve(fp.Problem(lobe, [gain, each]), np.zeros(5, complex))
    assert_proved(solution, due)
    assert np.abs(solution.x).max() <= 0.3 * (1 + 1e-6)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_share_of_a_total(start):
    """The cheap part may be at most 30% of at least 10 units, which cost 3·1 + 7·2."""
    share = fp.Sublevel(lambda x: x[0] / x.sum(), 0.3)
    cost = fp.LinearFractional([1, 2, 3], 0, np.zeros(3), 1)
    solution = fp.solve(
        fp.Problem(cost, [share, fp.HalfSpace(-np.ones(3), -10)], fp.Box(0, 20)), np.full(3, start)
    )
    assert_proved(solution, 17)
    close(solution.multipliers.constraints[0], 10, 1e-4)  # the cost is 20 − 10·share


def test_dea_with_its_limits_as_ratios():
    inputs, outputs = np.random.default_rng(1).uniform(1, 9, (2, 10, 2))
    efficiency = lambda w: outputs @ w[2:] / (inputs @ w[:2])
    for unit in range(3):
        made, spent = np.r_[0, 0, outputs[unit]], np.r_[inputs[unit], 0, 0]
        due = -optimize.linprog(-made, np.c_[-inputs, outputs], np.zeros(10), [spent], [1]).fun
        score = fp.LinearFractional(made, 0, spent, 0)
        solution = fp.solve(
            fp.Problem(score, [fp.Sublevel(efficiency, 1)], fp.Box(0, np.inf), True), np.ones(4)
        )
        assert_proved(solution, due)
        assert efficiency(np.asarray(solution.x)).max() <= 1 + 1e-6


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_a_product_above_a_level(start):
    area = fp.Sublevel(lambda x: -x[0] * x[1], -3)
    solution = fp.solve(
        fp.Problem(fp.LinearFractional([1, 3], 0, [0, 0], 1), [area], fp.Box(0, 9)), np.full(2, start)
    )
    assert_proved(solution, 6)
    close(solution.x, [3, 1], 1e-3)


@pytest.mark.parametrize(("sign", "least"), [(1, 0), (-1, -9)], ids=["below a level", "of either sign"])
def test_a_product_that_gives_no_convex_set(sign, least):
    limit = fp.Sublevel(lambda x: sign * x[0] * x[1], sign * 3)
    problem = fp.Problem(fp.LinearFractional([-1, -3], 50, [0, 0], 1), [limit], fp.Box(least, 9))
    solution = fp.solve(problem, np.zeros(2), max_steps=200)
    assert not solution.proved and solution.status != fp.Status.INFEASIBLE
