"""`scipy_method` keeps the protocol of `scipy.optimize.minimize`, and agrees with SLSQP."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import close
from scipy import optimize

import fpqsm_jax as fp

FIRST = np.array([True, False])
distance = lambda x: ((x - 2) ** 2).sum() + 1


def minimize(fun=distance, method=fp.scipy_method, **given):
    return optimize.minimize(fun, [0.5, 0.25], method=method, **given)


@pytest.mark.parametrize(
    "constraints",
    [
        None,
        {"type": "INEQ", "fun": lambda x, total: total - x.sum(), "args": (2,)},
        {"type": "Eq", "fun": lambda x: jnp.where(FIRST, x, 0).sum() - 1},
        {"type": "eq", "fun": lambda x: jnp.asarray(x).at[0].set(1.0).sum() - 1},
        optimize.NonlinearConstraint(lambda x: [x[0] - 2 * x[1], x @ x], [0, -np.inf], [0, 2]),
        optimize.NonlinearConstraint(
            lambda x: jnp.r_[jnp.log(x[1] + 9), x[0], x @ x], [0, 1, -np.inf], [np.inf, 1, 3]
        ),
    ],
    ids=["none", "upper case", "where", "at", "mixed rows", "both sides"],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_constraints_as_scipy_spells_them(constraints):
    ours, theirs = (
        minimize(constraints=constraints),
        minimize(method="SLSQP", constraints=constraints, tol=1e-13),
    )
    assert ours.success
    close(ours.x, theirs.x, 1e-3)
    close(ours.fun, theirs.fun, 1e-7)


@pytest.mark.parametrize(
    "row", [lambda x: jnp.abs(x[0] - 99), lambda x: jnp.where(x[0] > 99, 0, x[0]), jnp.prod]
)
def test_an_equality_that_only_looks_affine_is_refused(row):
    with pytest.raises(ValueError, match="nonlinear equality in row 1"):
        minimize(constraints={"type": "eq", "fun": lambda x: [x[0], row(x)]})


def test_other_methods_options_draw_a_warning(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: eps, ftol") as seen:
        assert minimize(options={"ftol": 1e-9, "eps": 1e-3, "disp": True}).success
    assert seen[0].filename == __file__ and "value 1" in capsys.readouterr().out


def test_callbacks_see_each_iterate_and_can_stop():
    points, limit = [], {"type": "ineq", "fun": lambda x: 2 - x.sum()}
    result = minimize(constraints=limit, callback=points.append)
    assert result.success and len(points) == result.nit > 2
    close(points[-1], result.x, 1e-3)

    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    stopped = minimize(constraints=limit, callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)
    close([*stopped.x, stopped.fun], [*points[1], distance(points[1])], 1e-12)


def test_an_objective_in_plain_numpy_needs_its_jac():
    fun, jac = lambda x: float(distance(x)), lambda x: 2 * (x - 2)
    for given in {"fun": fun, "jac": jac}, {"fun": lambda x: (fun(x), jac(x)), "jac": True}:
        close(minimize(**given, bounds=[(None, 1), (0, None)]).fun, 2, 1e-7)
    with pytest.raises(TypeError, match="pass jac"):
        minimize(fun)
