import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SMALL, STARTS, X0, algorithm_1, close, with_costs

import fpqsm_jax as fp

COSTS = SMALL.objective.unit_costs


def differences(function, t, h=1e-6):
    return np.array([(function(t + step) - function(t - step)) / (2 * h) for step in h * np.eye(len(t))])


def test_step_averaging_start_and_data():
    def ours(t):
        method = fp.FPQSM(fp.diminishing(t[0], t[1]), averaging=t[2])
        return fp.solve(with_costs(COSTS ** t[3]), t[4] * X0, method=method, max_steps=70).x[0]

    def in_numpy(t):
        return algorithm_1(
            with_costs(COSTS ** t[3]), t[4] * X0, lambda k: t[0] / k ** t[1], 70, lambda k: t[2]
        )[-1, 0]

    t = np.array([2.0, 0.5, 0.4, 1.0, 0.9])
    for mode in (jax.jacfwd, jax.jacrev):
        close(jax.jit(mode(ours))(t), differences(in_numpy, t), 1e-6)


def test_through_a_sweep():
    ours = lambda v: fp.sweep(SMALL, STARTS[:2], [v[0], fp.diminishing(v[1])], max_steps=30).x[..., 0].sum()
    rules = lambda v: (lambda k: v[0], lambda k: v[1] / k)
    in_numpy = lambda v: sum(algorithm_1(SMALL, x, rule, 30)[-1, 0] for x in STARTS[:2] for rule in rules(v))
    v = np.array([0.5, 2.0])
    close(jax.jit(jax.grad(ours))(v), differences(in_numpy, v), 1e-6)


@pytest.mark.slow
@pytest.mark.slow
def test_every_set_and_the_boundary():
    def value(t):
        sets = [
            fp.Ball(0.1 * t[0], 0.8),
            fp.L1Ball(0, 1.5 * t[1]),
            fp.Simplex(t[2]),
            fp.HalfSpace(1, t[3]),
            fp.Affine(jnp.array([[1, t[4], 0, 0]]), 0.3),
            fp.SecondOrderCone(),
            fp.PositiveSemidefinite(),
            fp.Sublevel(lambda x: jnp.sum(x**4), 0.01 * t[5]),
            fp.FixedPoints(lambda x: 0.9 * t[6] * x.T),
            fp.LeastViolation([fp.Polyhedron(np.eye(4), 0.4 * t[7], 0.2)], within=fp.Box(0, 1)),
        ]
        ratio = fp.Ratio(lambda x: jnp.sqrt(x[0, 0]) - t[8] * x[1, 1], lambda x: jnp.linalg.norm(x) + 1)
        problem = fp.Problem(ratio, sets, fp.Box(0, 1), maximize=True)
        return fp.solve(problem, np.array([[0, 1], [0.5, 0]]), method=fp.FPQSM(0.3), max_steps=12).x.sum()

    t = np.linspace(0.9, 1.1, 9)
    close(jax.jit(jax.grad(value))(t), differences(jax.jit(value), t), 1e-5)


def test_finite_from_zero_factors_and_memory_near_the_root_of_the_steps():
    def gradient(steps):
        value = lambda c, x, v: fp.solve(with_costs(c), x, method=fp.FPQSM(v), max_steps=steps).value
        return jax.jit(jax.grad(value, (0, 1, 2))).lower(COSTS, X0, 0.1).compile()

    short, long = gradient(10_000), gradient(1_000_000)
    assert all(np.isfinite(part).all() for part in short(COSTS, np.zeros(6), 0.1))
    assert long.memory_analysis().temp_size_in_bytes <= 10 * short.memory_analysis().temp_size_in_bytes


def test_through_a_users_own_subgradient():
    def end(target):
        objective = fp.Quasiconvex(lambda x: jax.numpy.sum((x - target) ** 2), lambda x: x - target)
        return fp.solve(fp.Problem(objective), [0.0, 0.0], method=fp.FPQSM(0.2), max_steps=10).x[0]

    # Ten half steps of 0.2 end at target / ‖target‖.
    close(jax.grad(end)(np.array([3.0, 4.0])), [16 / 125, -12 / 125], 1e-9)
