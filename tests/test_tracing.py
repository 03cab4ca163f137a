"""A traced function has the user's values and derivatives, and its code does not depend on its numbers."""

import copy
import gc
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import source_info_util

import fpqsm_jax as fp
from fpqsm_jax._core.layout import flatten_point
from fpqsm_jax.functions import Function

X = np.array([0.7, 1.3])
LAYOUT = flatten_point("x", X)[0]
STEP = fp.FPQSM(0.1)


def traced(function):
    return Function("f", function, "scalar").traced(LAYOUT, X.dtype)


def cubic(a):
    return lambda x: jnp.sum(a * x**3)


def with_jvp(a):
    function = jax.custom_jvp(cubic(a))
    function.defjvp(lambda p, t: (function(*p), 3 * a * p[0] ** 2 @ t[0]))
    return function


def with_vjp(a):
    function = jax.custom_vjp(cubic(a))
    function.defvjp(lambda x: (function(x), x), lambda x, g: (3 * a * g * x**2,))
    return function


def looped(a):
    step = lambda c: (c[0] + 1, c[1] + a * c[2][c[0]] ** 3, c[2])
    return lambda x: jax.lax.while_loop(lambda c: c[0] < 2, step, (0, 0.0, x))[1]


def scanned(a):
    return lambda x: jax.lax.scan(lambda total, v: (total + a * v**3, None), 0.0, x)[0]


def branched(a):
    return lambda x: jax.lax.cond(x[0] > 0, cubic(a), lambda x: a * x[0], x)


def nested(a):
    half = with_vjp(a / 2)
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + half(x), 0.0)


def called_back(a):
    """Neither the value nor the slope is open to autodiff."""
    value = lambda x: jax.pure_callback(
        _cubes, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
    )
    function = jax.custom_vjp(value)
    function.defvjp(lambda x: (function(x), x), lambda x, g: (3 * g * x**2,))
    return lambda x: a * function(x)


def _cubes(x):
    return np.sum(np.asarray(x) ** 3)


checkpointed = lambda a: jax.checkpoint(cubic(a))
CUBICS = [cubic, with_jvp, with_vjp, looped, scanned, branched, nested, checkpointed, called_back]


@jax.jit
def derivatives(function, x):
    return function(x), jax.grad(function)(x), jax.jacfwd(function)(x), jax.hessian(function)(x)


@pytest.mark.parametrize("make", CUBICS)
def test_new_numbers_share_code_and_give_their_own_derivatives(make):
    functions = {a: traced(make(a)) for a in (2.0, 5.0)}
    assert functions[2].code == functions[5].code
    for a, function in functions.items():
        due = a * np.sum(X**3), 3 * a * X**2, 3 * a * X**2, np.diag(6 * a * X)
        chex.assert_trees_all_close(derivatives(function, X), due, rtol=1e-13)


@pytest.mark.parametrize("make", CUBICS[:-1])
def test_traced_data_reaches_rules_and_loops(make):
    slope = lambda a: jax.grad(traced(make(a)))(X)[0]
    values, changes = jax.jit(jax.vmap(jax.value_and_grad(slope)))(np.array([2.0, 5.0]))
    chex.assert_trees_all_close((values, changes), (np.array([6, 15]) * 0.49, np.full(2, 1.47)), rtol=1e-13)


def test_a_recursive_rule_that_closes_over_an_array():
    """As `odeint`'s does. The body has no slope of its own, so only the rule can give these."""

    def exponential(rates):
        function = jax.custom_vjp(lambda x: jax.lax.stop_gradient(jnp.exp(rates @ x)))
        function.defvjp(lambda x: (function(x),) * 2, lambda y, g: (g * y * rates,))
        return traced(function)

    rates, value = np.array([0.5, 2]), np.exp(0.35 + 2.6)
    assert exponential(rates).code == exponential(2 * rates).code
    due = value, value * rates, value * rates, value * np.outer(rates, rates)
    chex.assert_trees_all_close(derivatives(exponential(rates), X), due, rtol=1e-13)


def test_one_function_with_two_rules_is_two_codes():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: jnp.sum(x))
        function.defjvp(lambda p, t: (function(*p), slope(p[0]) @ t[0]))
        return traced(function)

    for slope in jnp.sin, jnp.cos:
        chex.assert_trees_all_close(derivatives(with_slope(slope), X)[1], slope(X))


@pytest.mark.parametrize("atom", [jax.nn.relu, jax.nn.softplus, jnp.sinc, jax.scipy.special.logit])
def test_rules_of_jax_itself_share_code(atom):
    function = lambda a: lambda x: jnp.sum(atom(a * x))
    assert traced(function(0.5)).code == traced(function(0.6)).code
    chex.assert_trees_all_close(jax.grad(traced(function(0.5)))(X), jax.grad(function(0.5))(X))


def test_an_exponent_is_data_while_the_curvature_stays():
    power = lambda p: traced(lambda x: jnp.sum(x**p))
    assert power(2.1).code == power(3.7).code != power(0.3).code == power(0.8).code
    assert len({power(p).code for p in (2, 3, 2.0, 3.0, 0.5, 0.3, 2.5)}) == 7
    assert power(2.1).exponents == {0: (1, np.inf)}
    chex.assert_trees_all_close(jax.grad(power(3.7))(X), 3.7 * X**2.7)


def test_a_new_trace_credits_the_users_line():
    function = lambda x: jnp.sqrt(jnp.sum(jnp.sin(x)))
    for eqn in jax.make_jaxpr(traced(function))(X).eqns:
        assert f"test_tracing.py:{function.__code__.co_firstlineno}" in source_info_util.summarize(
            eqn.source_info
        )


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_keys_are_data(make_key):
    noisy = lambda seed: lambda x, key=make_key(seed): jax.random.normal(key, (2,)) @ x  # noqa: B008
    assert traced(noisy(0)).code == traced(noisy(1)).code
    chex.assert_trees_all_close(derivatives(traced(noisy(1)), X)[0], noisy(1)(X))


GAPPY = np.array([[np.nan, np.nan], [1, 2], [3, 4]])
SKIPPING = [
    lambda data: lambda x: jnp.sum(jnp.asarray(data)[1:] @ x),
    lambda data: lambda x: jnp.sum((data @ x)[1:]),
    lambda data: lambda x: jnp.sum((data * x)[np.array([1, 2])]),
    lambda data: lambda x: jnp.sum((data @ x).at[0].set(0)),
    lambda data: lambda x: jnp.sum(jnp.where(np.arange(3) > 0, data @ x, 0)),
    lambda data: lambda x: jnp.nansum(data @ x),
    lambda data: lambda x: jnp.sum(jnp.nan_to_num(data) @ x),
]


class TestUnreadNan(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_harms_neither_value_nor_slope(self):
        for make in SKIPPING:
            run = self.variant(lambda data, make=make: derivatives(traced(make(data)), X)[:2])
            chex.assert_trees_all_close(run(GAPPY), (np.array([4, 6]) @ X, np.array([4.0, 6])))

    def test_one_that_is_read_is_still_refused(self):
        reading = lambda data: lambda x: jnp.log(-1 - jnp.sum((data @ x)[:2]) ** 2)
        with pytest.raises(ValueError, match="holds NaN"):
            traced(reading(GAPPY))
        valid = jax.vmap(lambda data: traced(reading(data))._valid())(np.stack([GAPPY, GAPPY[::-1]]))
        assert valid.tolist() == [False, True]


SETTINGS = {"weight": 1.0}


def weighted(x):
    return SETTINGS["weight"] * jnp.sum(x)


def test_a_new_problem_under_jit_sees_what_changed(monkeypatch):
    class Model:
        weight = 1.0

        def cost(self, x):
            return self.weight * jnp.sum(x)

    weights, model = np.ones(2), Model()
    value = jax.jit(lambda problem: problem.value(X))
    values = lambda: [value(fp.Problem(fp.Quasiconvex(f))) for f in (weighted, model.cost, dot)]
    dot = lambda x: weights @ x
    chex.assert_trees_all_close(values(), [2.0] * 3)
    monkeypatch.setitem(SETTINGS, "weight", 3.0)
    weights[:] = model.weight = 3.0
    chex.assert_trees_all_close(values(), [6.0] * 3)


def test_a_new_problem_under_jit_is_not_traced_again_if_nothing_changed():
    chex.clear_trace_counter()
    value = jax.jit(chex.assert_max_traces(lambda problem: problem.value(X), 1))
    dot = lambda weights, x: weighted(weights * x)
    for weight in 1.0, 2.0:
        function = jax.tree_util.Partial(dot, np.full(2, weight))
        assert value(fp.Problem(fp.Quasiconvex(function))) == 2 * weight


def test_a_solved_problem_can_be_copied():
    problem = fp.Problem(fp.Quasiconvex(weighted), [fp.Affine([[1, -1]], 0)], fp.Box(1, 2))
    run = lambda problem: fp.solve(problem, X, method=STEP, max_steps=20)
    solution = run(problem)
    for copied in copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value)):
        chex.assert_trees_all_equal(run(copied(problem)), solution, copied(solution))


def black_box(weight):
    return Function("f", lambda x: weight * float(np.sum(x)), "scalar")


def test_black_boxes_share_compiled_code():
    chex.clear_trace_counter()
    call = jax.jit(chex.assert_max_traces(lambda function, x: function(x), 1))
    for weight in 1.0, 4.0:
        box = black_box(weight)
        assert call(box.traced_or_called_back(LAYOUT, X, X.dtype), X) == 2 * weight


def test_a_black_box_lives_as_long_as_the_trace_that_made_it():
    call = jax.jit(lambda x: black_box(3.0).traced_or_called_back(LAYOUT, X, X.dtype)(x))
    call(X)
    gc.collect()
    assert call(2 * X) == 12
