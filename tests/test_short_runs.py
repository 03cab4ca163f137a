"""By default, a short run of FPQSM or QSM is taken on NumPy, and is the run that compiled code gives."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SMALL, X0, algorithm_1, close

import fpqsm_jax as fp
from fpqsm_jax import extend
from fpqsm_jax.driver import host

METHOD = fp.FPQSM(fp.diminishing(2))


@pytest.fixture(autouse=True)
def on_numpy(monkeypatch):
    """The budgets of the runs that were taken on NumPy, with no earlier work counted."""
    budgets, natively = [], host.natively
    monkeypatch.setattr(host, "_steps_taken", collections.OrderedDict())
    monkeypatch.setattr(host, "natively", lambda *given: budgets.append(given[1]) or natively(*given))
    return budgets


def same_arrays(ours, theirs, tolerance):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs)):
        assert isinstance(one, jax.Array) and (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, tolerance, tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_it_is_the_compiled_run(dtype, tolerance, on_numpy):
    options = {"method": METHOD, "max_steps": 25, "history": 10}
    run = fp.solve(SMALL, X0.astype(dtype), **options)
    same_arrays(run, fp.solve(SMALL, X0.astype(dtype), compiled=True, **options), tolerance)
    assert on_numpy == [25]


def test_it_compiles_nothing_and_resumes_either_way(on_numpy):
    compiles = []
    listen = lambda event, *_, **__: compiles.append(event) if "backend_compile" in event else None
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run = fp.solve(SMALL, X0, method=METHOD, max_steps=20)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiles
    for compiled in (True, None):
        run = fp.solve(SMALL, run.state, method=METHOD, max_steps=20, compiled=compiled)
    close(run.x, algorithm_1(SMALL, X0, lambda k: 2 / k, 60)[-1], 1e-9)
    assert on_numpy == [20, 20]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_qsm_projects_on_numpy(dtype, on_numpy):
    problem = fp.Problem(
        fp.LinearFractional([-1, -1], 0, [0, 0], 1), [fp.Ball(0, 1), fp.HalfSpace([1, 0], 0.6)]
    )
    options = {"method": fp.QSM(0.1), "max_steps": 30}
    run = fp.solve(problem, np.zeros(2, dtype), **options)
    assert on_numpy == [30] and run.status == fp.Status.MAX_STEPS
    np.testing.assert_allclose(run.x, [0.6, 0.8], atol=0.01)  # v/10
    compiled = fp.solve(problem, np.zeros(2, dtype), compiled=True, **options)
    same_arrays((run.x, run.best.value, run.status), (compiled.x, compiled.best.value, compiled.status), 0.01)


def test_a_shape_that_keeps_coming_back_is_compiled(on_numpy, monkeypatch):
    monkeypatch.setattr(host, "_STEPS_BEFORE_COMPILING", 2.5 * 20 * METHOD._host_cost(SMALL))
    for _ in range(4):
        fp.solve(SMALL, X0, method=METHOD, max_steps=20)
    assert on_numpy == [20, 20]


class Halving(extend.Rule):
    def step_at(self, k):
        return jnp.exp2(-k)


COMPILED = {
    "long": lambda: fp.solve(SMALL, X0, method=METHOD),
    "timed": lambda: fp.solve(SMALL, X0, method=METHOD, max_steps=5, time_limit=60),
    "traced": lambda: jax.jit(lambda: fp.solve(SMALL, X0, method=METHOD, max_steps=5))(),
    "function": lambda: fp.solve(fp.Problem(fp.Quasiconvex(jnp.linalg.norm)), X0, method=METHOD, max_steps=5),
    "subclass": lambda: fp.solve(SMALL, X0, method=fp.FPQSM(Halving()), max_steps=5),
}


@pytest.mark.parametrize("name", COMPILED)
def test_what_is_compiled_at_once(name, on_numpy):
    assert COMPILED[name]().status == fp.Status.MAX_STEPS and not on_numpy


def test_an_accelerator_compiles(on_numpy, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert fp.solve(SMALL, X0, method=METHOD, max_steps=5).steps == 5 and not on_numpy
