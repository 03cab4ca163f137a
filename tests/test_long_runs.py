import os
import signal
import threading

import equinox
import jax
import pytest
from common import SMALL, X0, algorithm_1, close

import fpqsm_jax as fp

METHOD = fp.FPQSM(fp.diminishing(2))


def test_resuming_from_a_saved_state_matches_an_unbroken_run(tmp_path):
    first = fp.solve(SMALL, X0, method=METHOD, max_steps=37)
    equinox.tree_serialise_leaves(tmp_path / "state.eqx", first.state)
    state = equinox.tree_deserialise_leaves(tmp_path / "state.eqx", METHOD.init(SMALL, jax.numpy.asarray(X0)))
    second = fp.solve(SMALL, state, method=METHOD, max_steps=37)
    assert second.steps == 74
    close(second.x, algorithm_1(SMALL, X0, lambda k: 2 / k, 74)[-1], 1e-9)


def test_a_time_limit_ends_an_open_run():
    run = fp.solve(SMALL, X0, method=METHOD, time_limit=0.05)
    assert run.status == fp.Status.MAX_STEPS and "time limit" in run.message and run.steps > 0
    close(run.x, fp.solve(SMALL, X0, method=METHOD, max_steps=int(run.steps), time_limit=600).x, 1e-9)


def test_ctrl_c_returns_the_run_so_far():
    fp.solve(SMALL, X0, method=METHOD, time_limit=0.01)  # compiles
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        run = fp.solve(SMALL, X0, method=METHOD, time_limit=600)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert "interrupted" in run.message and run.steps > 0 and run.best.value > 0


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_progress(wrap, capsys):
    x = wrap(lambda x: fp.solve(SMALL, x, method=METHOD, max_steps=130, progress=True).x)(X0)
    close(x, algorithm_1(SMALL, X0, lambda k: 2 / k, 130)[-1], 1e-9)
    jax.effects_barrier()
    assert "130/130" in capsys.readouterr().err
