"""Run by test_meshes.py, in a process with two devices. x²/x + s/x is least at √s, with value 2√s."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

jax.config.update("jax_num_cpu_devices", 2)

from common import close  # noqa: E402

import fpqsm_jax as fp  # noqa: E402

SETUPS = np.array([1.0, 4, 9, 16])
MESH, ALONG = jax.make_mesh((2,), ("i",)), jax.P("i")
SHARDED = jax.device_put(SETUPS, jax.NamedSharding(MESH, ALONG))
METHODS = pytest.mark.parametrize(
    "method", [fp.Newton(), fp.FPQSM(fp.diminishing(2.0, 0.75))], ids=["Newton", "FPQSM"]
)


def unit_cost(setup):
    looped = lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + setup / 2, x[0] ** 2)
    return fp.Problem(
        fp.Ratio(lambda x: jnp.logaddexp(looped(x), -99 * setup), lambda x: x[0]), domain=fp.Box(0.1, 10)
    )


def value(setup, method=None):
    return fp.solve(unit_cost(setup), [1.0], method=method).value


def batch_of(build, setups, **options):
    """With no second method, which would take most of the time to compile."""
    return fp.solve_batch(build, setups, [1.0], method=fp.Newton(), **options)


def on_each_device(function):
    return jax.shard_map(function, mesh=MESH, in_specs=ALONG, out_specs=ALONG)


def test_vmap_over_a_sharded_axis():
    values = jax.vmap(value)(SHARDED)
    assert values.sharding.spec == ALONG
    close(values, 2 * SETUPS**0.5, 1e-7)


@METHODS
def test_gradients_on_a_mesh(method):
    with jax.set_mesh(MESH):
        close(jax.jit(jax.vmap(jax.grad(lambda s: value(s, method))))(SHARDED), SETUPS**-0.5, 1e-4)


@METHODS
def test_gradients_through_shard_map(method):
    def total(setups, scale):
        local = lambda setups, scale: jax.vmap(lambda s: value(scale * s, method))(setups)
        return jax.shard_map(local, mesh=MESH, in_specs=(ALONG, jax.P()), out_specs=ALONG)(
            setups, scale
        ).sum()

    with jax.set_mesh(MESH):
        found, (by_setup, by_scale) = jax.jit(jax.value_and_grad(total, (0, 1)))(SHARDED, 1.0)
    close([found, by_scale], [20, 10], 1e-4)
    close(by_setup, SETUPS**-0.5, 1e-4)


def test_a_batch_inside_shard_map_without_jit():
    batch = lambda setups: batch_of(unit_cost, setups).value
    close(on_each_device(batch)(SHARDED), 2 * SETUPS**0.5, 1e-7)


def test_one_problem_whose_function_sums_over_devices():
    def centre(points):
        spread = lambda x: jax.lax.psum(jnp.sum((x[0] - points) ** 2), "i")
        return fp.solve(
            fp.Problem(fp.Ratio(spread, lambda x: 1.0)), [1.0], method=fp.FPQSM(fp.diminishing(3.0))
        ).x

    close(jax.jit(on_each_device(centre))(SHARDED), 7.5, 1e-3)


@pytest.mark.parametrize("mesh", [None, MESH], ids=["bare", "set_mesh"])
def test_sharded_data_outside_jit(mesh):
    spread = fp.Ratio(lambda x: jnp.sum((x[0] - SHARDED) ** 2), lambda x: 1.0)
    with jax.set_mesh(mesh):
        close(fp.solve(fp.Problem(spread), [1.0]).x, 7.5, 1e-4)
        close(batch_of(unit_cost, SHARDED).value, 2 * SETUPS**0.5, 1e-7)
        close(batch_of(unit_cost, SETUPS).value, 2 * SETUPS**0.5, 1e-7)


def test_work_goes_to_the_device_that_holds_the_data():
    second = jax.devices()[1]
    one = jax.device_put(1.0, second)
    by_closure = batch_of(lambda setup: unit_cost(one * setup), SETUPS)
    by_rows = batch_of(unit_cost, jax.device_put(SETUPS, second))
    with jax.default_device(second):
        by_default = batch_of(unit_cost, SETUPS, batch_size=1)
    for batch in by_closure, by_rows, by_default:
        assert batch.x.devices() == {second}
        close(batch.value, 2 * SETUPS**0.5, 1e-7)
    close(value(4 * one), 4, 1e-7)
    close(fp.sweep(unit_cost(4 * one), [[1.0], [3.0]], [0.01], max_steps=500, batch_size=1).value, 4, 1e-3)
