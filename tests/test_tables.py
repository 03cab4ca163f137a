"""A Series or a DataFrame inside a function gives what pandas gives, or an error that says what to do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import close

import fpqsm_jax as fp

RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0.03, 0.04, (30, 3)), columns=["a", "b", "c"])
MEAN, COVARIANCE, TURN = RETURNS.mean(), RETURNS.cov(), ["c", "a", "b"]
W = np.array([0.2, 0.3, 0.5])
TILT = pd.Series(np.linalg.solve(COVARIANCE, MEAN), MEAN.index)


def value(function, x=W):
    return jax.jit(lambda: fp.Quasiconvex(function)(x))()


def variance(w):
    return w @ COVARIANCE @ w


@pytest.mark.parametrize(
    "function",
    [
        lambda w: MEAN @ w,
        lambda w: MEAN.dot(w) / jnp.sqrt(variance(w)),
        lambda w: (w * MEAN / 2 - MEAN**2).sum(),
        lambda w: (RETURNS.mean() - 0.01) @ w + len(RETURNS),
        lambda w: (-RETURNS.iloc[5:] @ w).mean() + MEAN["b"] * w[1],
        lambda w, mean=MEAN: (np.ones(3) * mean) @ w + RETURNS.to_numpy()[0] @ w,
        functools.partial(lambda data, w: data["mean"] @ w, {"mean": MEAN}),
    ],
)
def test_values_are_those_of_pandas(function):
    close(value(function), function(W), 1e-14)


def sharpe(mean, covariance):
    ratio = fp.Ratio(lambda w: mean @ w, lambda w: jnp.sqrt(w @ covariance @ w))
    return fp.Problem(ratio, domain=fp.Simplex(1), maximize=True)


def test_tables_label_x_or_follow_its_labels():
    problem = sharpe(MEAN, COVARIANCE)
    for x0, order in (W, MEAN.index), (pd.Series(W, TURN), TURN), (W, MEAN.index):
        pd.testing.assert_series_equal(fp.solve(problem, x0).to_pandas(), TILT[order] / TILT.sum(), atol=1e-4)


class Model:
    mean = MEAN

    def gain(self, w):
        return self.mean @ w


MISTAKES = [
    (lambda: fp.solve(sharpe(MEAN[TURN], COVARIANCE), W), "has the labels.*Give x0 labels"),
    (lambda: value(lambda w: MEAN @ w, pd.Series(W, ["a", "b", "z"])), "lacks 'z' and adds 'c'"),
    (lambda: value(lambda w: (RETURNS @ w).std()), r"\.to_numpy\(\)"),
    (lambda: value(lambda w: (RETURNS * w).sum().max()), r"\.to_numpy\(\)"),
    (lambda: value(lambda w: jnp.dot(MEAN, w)), r"\.to_numpy\(\)"),
    (lambda: value(lambda w: pd.Series(w).sum()), r"\.to_numpy\(\)"),
    (lambda: value(Model().gain), r"\.to_numpy\(\)"),
    (lambda: value(lambda w: MEAN["z"] * w[0]), "KeyError"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES)
def test_errors_name_the_way_out(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
