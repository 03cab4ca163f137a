"""A user's `custom_jvp` or `custom_vjp` rule, traced at once so that what it closes over can be lifted out.

JAX traces a rule only when it is first needed. By then the data may have changed, or a tracer have expired.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from .._core.arrays import Array
from .modes import Body, all_tangents, filled, is_inexact, is_moving, of_some, transposed


class Ruled(NamedTuple):
    """A call with a rule. Its bodies are the function, and the rule's map of tangents or cotangents."""

    arguments: tuple[int, ...]  # the inputs that the rule differentiates
    own: int  # how many inputs the call has
    reverse: bool

    def __call__(self, bodies: Sequence[Body], inputs: Sequence[Array]) -> Sequence[Array]:
        """`inputs` are the call's own, then the numbers of each body."""
        (function, rule), split = bodies, self.own + bodies[0].numbers
        primal = lambda *inputs: function.run(inputs[self.own : split], inputs[: self.own])
        call = jax.custom_jvp(primal)

        def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
            outputs, terms = call(*primals), []
            if any(is_moving(tangents[i]) for i in self.arguments):
                linear = lambda vectors: rule.run(primals[split:], [*primals[: self.own], *vectors])
                push = transposed(linear, list(filter(is_inexact, outputs))) if self.reverse else linear
                terms.append(push([filled(tangents[i]) for i in self.arguments]))
            # The rule says nothing of the numbers that the function closes over.
            if closed := [i for i in range(split) if i not in self.arguments and is_moving(tangents[i])]:
                at, along = ([values[i] for i in closed] for values in (primals, tangents))
                terms.append(jax.jvp(of_some(primal, primals, closed), (at,), (along,))[1])
            return outputs, all_tangents(outputs, [sum(parts[1:], parts[0]) for parts in zip(*terms)])

        call.defjvp(jvp, symbolic_zeros=True)
        return call(*inputs)


def ruled(eqn: Any, bind: Callable[..., Sequence[Array]]) -> tuple[Ruled, list[Any]]:
    """The form of the call `eqn`, which `bind` carries out, and the jaxprs of its bodies."""
    # What the function closes over comes first. A call that JAX has traced twice no longer says how much.
    for closed in range(eqn.params["num_consts"], len(eqn.invars)):
        try:
            return _ruled(eqn, bind, closed)
        except Exception as error:
            if type(error).__name__ != "CustomVJPException":
                raise
    return _ruled(eqn, bind, len(eqn.invars))


def _ruled(eqn: Any, bind: Callable[..., Sequence[Array]], closed: int) -> tuple[Ruled, list[Any]]:
    inputs, reverse = [shape_of(v.aval) for v in eqn.invars], eqn.primitive.name == "custom_vjp_call"
    arguments = tuple(i for i in range(closed, len(inputs)) if is_inexact(inputs[i]))
    outputs = [shape_of(v.aval) for v in eqn.outvars if is_inexact(v.aval)]

    def linear(primals: list[Array], vectors: list[Array]) -> Any:
        function, at = of_some(bind, primals, arguments), [primals[i] for i in arguments]
        return jax.vjp(function, at)[1](vectors) if reverse else jax.jvp(function, (at,), (vectors,))[1]

    rule = jax.make_jaxpr(linear)(inputs, outputs if reverse else [inputs[i] for i in arguments])
    return Ruled(arguments, len(inputs), reverse), [eqn.params["call_jaxpr"], rule]


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)
