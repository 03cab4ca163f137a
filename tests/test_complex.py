import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import fpqsm_jax as fp

CENTER = np.array([1 + 2j, -1j])


@pytest.mark.parametrize("xp", [np, jnp])
def test_sets_take_a_complex_point(xp):
    z = xp.asarray([4 + 6j, -1j])
    close(fp.Ball(CENTER, 1)(z), CENTER + np.array([0.6 + 0.8j, 0]), 1e-15)
    close(fp.Ball(1, 1)(z[:1] - 2j), [1.6 + 0.8j], 1e-15)
    close(fp.Box(0, 5)(z), [4 + 5j, 0], 0)
    close(fp.FixedPoints(lambda z: z.conj())(z), z.conj(), 0)


def test_a_complex_parameter_needs_a_complex_point():
    with pytest.raises(TypeError, match="center must be real"):
        fp.Ball(CENTER, 1)(np.zeros(2))


def test_a_solve_over_complex_and_real_leaves():
    cost = lambda x: jnp.sum(jnp.abs(x["z"] - CENTER) ** 2) + x["t"] ** 2 + 4
    problem = fp.Problem(fp.Ratio(cost, lambda x: x["t"]), domain=fp.Box({"t": 0.1, "z": -9}, 9))
    solution = fp.solve(problem, {"t": 1.0, "z": np.zeros(2, complex)})
    assert solution.status == fp.Status.OPTIMAL
    close(solution.x["z"], CENTER, 1e-3)
    close(solution.value, 4, 1e-7)


def test_the_modulus_of_a_complex_intermediate():
    corners = np.array([0, 2, 1 + 3j])
    radius = fp.WorstRatio(lambda x: jnp.abs(x[0] + 1j * x[1] - corners), lambda x: 1.0)
    solution = fp.solve(fp.Problem(radius), [0.3, 0.2])
    assert solution.status == fp.Status.OPTIMAL
    close(solution.value, 5 / 3, 1e-6)  # the circumradius
