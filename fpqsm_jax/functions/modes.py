"""The missing mode of differentiation, for functions that JAX can take in only one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._core.arrays import Array
from .._core.layout import Layout

Linear = Callable[[list[Array]], Sequence[Array]]


class Body(NamedTuple):
    """Code inside an operation: `run(numbers, arguments)`, for so many lifted `numbers`."""

    run: Callable[[Sequence[Array], Sequence[Array]], list[Array]]
    numbers: int


def is_inexact(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jnp.inexact)


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def filled(tangent: Any) -> Array:
    return tangent if is_moving(tangent) else jnp.zeros(tangent.shape, tangent.dtype)


def all_tangents(outputs: Sequence[Array], tangents: Sequence[Array]) -> list[Any]:
    """The `tangents` of the inexact outputs, with zeros for the rest, or for all if there are none."""
    remaining, zero = iter(tangents), lambda v: SymbolicZero(jax.typeof(v).to_tangent_aval())
    return [next(remaining) if tangents and is_inexact(v) else zero(v) for v in outputs]


def of_some(function: Callable[..., Sequence[Array]], inputs: Sequence[Array], chosen: Sequence[int]) -> Any:
    """The inexact outputs of `function`, as a function of a list of its `chosen` inputs."""

    def partial(values: list[Array]) -> list[Array]:
        given = dict(zip(chosen, values))
        outputs = function(*(given.get(i, value) for i, value in enumerate(inputs)))
        return [output for output in outputs if is_inexact(output)]

    return partial


def _basis(like: Sequence[Array]) -> list[Array]:
    """Every real unit vector of the space of `like`, along a new first axis."""
    layout = Layout.of([jnp.zeros(v.shape, v.dtype) for v in like])
    return [unit.astype(v.dtype) for unit, v in zip(layout.unravel(jnp.eye(layout.size)), like)]


def _combined(images: Sequence[Array], vector: list[Array]) -> list[Array]:
    """A linear map at `vector`, from its `images` of the basis."""
    weights = Layout.of(vector).ravel(vector)
    return [jnp.tensordot(weights.astype(image.dtype), image, 1, precision="highest") for image in images]


def transposed(linear: Linear, like: list[Array]) -> Linear:
    """The transpose of a linear map, from the space of `like`, that need not look linear to JAX."""

    def transpose(vector: list[Array]) -> Sequence[Array]:
        try:
            return jax.linear_transpose(linear, like)(vector)[0]
        except Exception:  # a loop or a callback; each primitive has its own way of refusing
            images = jax.lax.map(linear, _basis(like))
            return jax.linear_transpose(lambda v: _combined(images, v), like)(vector)[0]

    return transpose


def with_reverse_mode(function: Callable[..., Sequence[Array]]) -> Callable[..., Sequence[Array]]:
    """`function`, whose tangents are products with its Jacobian, which reverse mode can transpose."""
    call = jax.custom_jvp(lambda *inputs: list(function(*inputs)))

    def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        outputs, moving = call(*primals), [i for i, tangent in enumerate(tangents) if is_moving(tangent)]
        if not moving:
            return outputs, all_tangents(outputs, [])

        def jacobian(*inputs: Array) -> list[Array]:
            at = [jnp.asarray(inputs[i]) for i in moving]
            push = lambda along: jax.jvp(of_some(function, inputs, moving), (at,), (along,))[1]
            return jax.vmap(push)(_basis(at))

        images = with_reverse_mode(jacobian)(*primals)
        return outputs, all_tangents(outputs, _combined(images, [tangents[i] for i in moving]))

    call.defjvp(jvp, symbolic_zeros=True)
    return call
