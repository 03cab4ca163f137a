import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from common import SMALL, STARTS, X0, close

import fpqsm_jax as fp

NORM, STEP = fp.CappedNorm(1), fp.FPQSM(0.1)
within = lambda member: fp.solve(fp.Problem(NORM, [member]), np.ones(3))
minimise = lambda objective: fp.solve(fp.Problem(objective), np.ones(3))
WIDE = fp.Problem(NORM, [fp.Polyhedron(scipy.sparse.eye_array(10**6), 1, 2)])

MISTAKES = [
    (lambda: fp.Ball(0, -1), "radius must be zero or more, got -1"),
    (lambda: fp.Ball([0, np.nan], 1), "center must be finite, got nan at index 1"),
    (lambda: fp.Box(2, 1), "lower must not exceed upper"),
    (lambda: fp.Box([0, 0], [1, 1, 1]), "lower has shape"),
    (lambda: fp.Box(1j, 2), "lower must be real"),
    (lambda: fp.Box("low", 2), "lower must be a number"),
    (lambda: fp.Simplex(-1), "total"),
    (lambda: fp.Polyhedron(np.eye(2), [0, 0, 0]), "lower has 3 entries.*2 rows"),
    (lambda: fp.Polyhedron([[1, 2], [3]]), "matrix must be a number or a rectangular"),
    (lambda: fp.average(), "at least one set"),
    (lambda: fp.average(fp.Box(), weights=[1, 2]), "weights has shape"),
    (lambda: fp.firm_up(fp.Box(), 0), "weight"),
    (lambda: fp.CobbDouglas(1, [-0.5, 1], 1, 1), "exponents"),
    (lambda: fp.Problem(SMALL.objective), "maximize=True"),
    (lambda: fp.Problem(jnp.sum), "Quasiconvex"),
    (lambda: fp.Problem(NORM, [jnp.abs]), r"constraints\[0\] must be a set"),
    (lambda: fp.Problem(NORM, domain=fp.Polyhedron(np.eye(2))), "domain.*among the constraints"),
    (lambda: fp.Ratio(1, jnp.sum), "numerator must be a function"),
    (lambda: fp.constant(-1), "step size"),
    (lambda: fp.diminishing(1, -1), "power"),
    (lambda: fp.FPQSM(0.1, averaging=1), "averaging"),
    (lambda: within(fp.Polyhedron(np.eye(2), 0, 1)), "matrix has shape.*3 entries"),
    (lambda: within(fp.Ball([0, 0], 1)), "center has shape"),
    (lambda: within(fp.PositiveSemidefinite()), "square matrix"),
    (lambda: within(fp.FixedPoints(lambda x: x[:2])), "shape of x"),
    (lambda: minimise(fp.Ratio(lambda x: x, jnp.sum)), "numerator must return a scalar"),
    (lambda: minimise(fp.Ratio(jnp.sum, lambda x: jnp.ones(2) @ x)), "denominator failed on an x of shape"),
    (lambda: minimise(fp.Ratio(lambda x: np.full(3, np.nan) @ x, jnp.sum)), "numerator closes over.*NaN"),
    (lambda: minimise(fp.WorstRatio(lambda x: x, lambda x: x[:2])), "3 values and denominators 2"),
    (lambda: minimise(fp.Quasiconvex(lambda x: float(np.linalg.norm(x)))), "compiled=False"),
    (lambda: fp.solve(SMALL, X0 * np.nan), "x0 must be finite"),
    (lambda: fp.solve(SMALL, []), "x0 has no entries"),
    (lambda: fp.solve(SMALL, X0, tol=0), "tol"),
    (lambda: fp.solve(SMALL, X0, max_steps=-1), "max_steps"),
    (lambda: fp.solve(SMALL, X0, method="newton"), "method must be a method object"),
    (lambda: fp.solve(SMALL, X0, time_limit=0), "time_limit"),
    (lambda: fp.sweep(SMALL, X0, [0.1], max_steps=1), "one start in each row"),
    (lambda: fp.sweep(SMALL, STARTS * np.nan, [0.1], max_steps=1), "starts must be finite"),
    (lambda: fp.sweep(SMALL, STARTS, 0.1, max_steps=1), "step_sizes must be a list"),
    (lambda: fp.sweep(SMALL, STARTS, [0.1], max_steps=1, devices=99), "devices"),
    (lambda: fp.solve_batch(lambda row: SMALL, (np.ones(2), np.ones(3)), X0), "common.*first axis"),
    (lambda: fp.solve_batch(lambda row: row, np.ones(2), X0), "build must return a Problem"),
    (
        lambda: fp.solve(fp.Problem(NORM), np.ones(201), method=fp.Ellipsoid()),
        "200 variables.*RestartedFPQSM",
    ),
    (lambda: fp.solve(fp.Problem(NORM, [fp.FixedPoints(jnp.flip)]), X0, method=fp.Newton()), "Ellipsoid"),
    (lambda: fp.solve(WIDE, np.ones(10**6), method=fp.Newton(False), compiled=True), "GB.*matrix_free=True"),
    (lambda: fp.solve(WIDE, np.ones(10**6), method=STEP, max_steps=10**9, history=1), "GB.*stride"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_errors_name_the_cause(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_lists_integers_and_pandas_are_accepted():
    rows = fp.Polyhedron(pd.DataFrame([[1, 1], [0, 0]]), pd.Series([2, -1]), np.inf)
    close(rows(pd.Series([0, 0])), [0.25, 0.25], 1e-15)


def test_objects_are_immutable():
    with pytest.raises(AttributeError):
        SMALL.maximize = False
