"""Learning a step rule."""

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import SMALL, STARTS, X0, algorithm_1, close

import fpqsm_jax as fp
from benchmarks import tuning

STEPS = 200


def tuned(**options):
    return fp.tune(SMALL, STARTS, max_steps=STEPS, **({"progress": False} | options))


def test_training_improves_on_the_grid(capsys):
    """With a sharp minimum the last steps should be far shorter than any decay of the grid makes them."""
    distance = fp.Ratio(lambda x: jnp.sum(jnp.abs(x - np.arange(6.0))), lambda x: 1.0)
    problem = fp.Problem(distance, domain=fp.Box(0, 100))
    trained = fp.tune(problem, STARTS, max_steps=STEPS)
    assert "100%" in capsys.readouterr().err
    untrained = fp.tune(problem, STARTS, max_steps=STEPS, optimizer=optax.sgd(0.0), updates=1, progress=False)
    unseen = 100 * np.random.default_rng(1).random((16, 6))
    after, before = np.mean(fp.sweep(problem, unseen, [trained, untrained], max_steps=STEPS).best.value, 0)
    assert after < before / 2


def test_the_best_rule_seen_is_kept():
    ruinous = optax.stateless(lambda slope, logs: np.full(8, -5.0))
    close(tuned(optimizer=ruinous, updates=3).sizes, tuned(optimizer=optax.sgd(0.0), updates=1).sizes, 0)


def test_an_interrupt_returns_the_best_so_far():
    def interrupt(slope, logs):
        raise KeyboardInterrupt

    close(
        tuned(optimizer=optax.stateless(interrupt)).sizes, tuned(optimizer=optax.sgd(0.0), updates=1).sizes, 0
    )


def test_the_rule_is_geometric_between_its_knots_wherever_it_runs():
    rule = tuned(updates=3)
    size = lambda k: np.exp(np.interp(k, np.linspace(1, STEPS, 8), np.log(rule.sizes)))
    for k in (1, 77, STEPS, 5 * STEPS):
        close(rule(k), size(k), 1e-12)
    close(fp.paper.radius_bound(rule, 300, 9), fp.paper.radius_bound(lambda i: size(i + 1), 300, 9), 1e-12)
    expected = algorithm_1(SMALL, X0, size, 3)[-1]
    for x0, compiled in ((X0, True), (array_api_strict.asarray(X0), False)):
        close(fp.solve(SMALL, x0, method=fp.FPQSM(rule), max_steps=3, compiled=compiled).x, expected, 1e-10)


@pytest.mark.slow
def test_a_fifth_of_the_papers_error_at_the_papers_size():
    problem, starts = fp.paper.bounded()
    rule = fp.tune(problem, starts[:4], max_steps=5000, updates=5, progress=False)
    *papers, learned = tuning.mean_errors(problem, starts[4:], [*fp.paper.step_rules().values(), rule], 5000)
    assert learned < min(papers) / 5


@pytest.mark.parametrize(
    ("call", "error_type", "words"),
    [
        (lambda: tuned(optimizer=optax.adam), TypeError, "optax optimiser"),
        (lambda: tuned(knots=1), ValueError, "knots"),
        (lambda: fp.tune(SMALL, X0, max_steps=9), ValueError, "one start in each row"),
        (lambda: fp.tune(SMALL, STARTS * np.nan, max_steps=9), ValueError, "starts must be finite"),
        (lambda: jax.jit(lambda s: fp.tune(SMALL, s, max_steps=9))(STARTS), ValueError, "concrete"),
    ],
)
def test_bad_input(call, error_type, words):
    with pytest.raises(error_type, match=words):
        call()
