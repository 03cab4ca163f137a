"""What the package uses of JAX beyond its stable interface. A new version of JAX is met here."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core, source_info_util
from jax.interpreters import ad, batching, mlir

Literal, Tracer = core.Literal, jax.core.Tracer
JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
eagerly = jax.core.eval_context  # inside it, operations on known numbers run at once, whatever the trace
credited_to = source_info_util.user_context  # new equations get this traceback

CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}  # the parameter with the body
RULED_CALLS = ("custom_jvp_call", "custom_vjp_call")
RULE_PARAMETERS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")  # new objects on every trace

# Parameters that say how or where to compute, or repeat what the result's type says.
_HINTS = {
    "accuracy", "algorithm", "copy_semantics", "devices", "ft_in", "ft_out", "indices_are_sorted",
    "input_dtype", "out_sharding", "precision", "preferred_element_type", "sharding", "srcs",
    "unique_indices", "unroll", "weak_type",
}  # fmt: skip
_SCATTER = "dimension_numbers mode update_consts update_jaxpr"
# The other parameters that each primitive is known to have. One that is not listed has none.
_PARAMETERS = {
    name: frozenset(parameters.split())
    for names, parameters in {
        "broadcast_in_dim": "broadcast_dimensions shape",
        "concatenate": "dimension",
        "cond": "branches branches_platforms",
        "conv_general_dilated": "batch_group_count dimension_numbers feature_group_count lhs_dilation "
        "padding rhs_dilation window_strides",
        "convert_element_type": "new_dtype",
        "cummax cummin cumprod cumsum": "axis reverse",
        "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
        "custom_linear_solve": "const_lengths jaxprs",
        "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
        "dot_general": "dimension_numbers",
        "dynamic_slice": "slice_sizes",
        "eigh": "lower sort_eigenvalues",
        "fft": "fft_lengths fft_type",
        "gather": "dimension_numbers fill_value mode slice_sizes",
        "integer_pow": "y",
        "iota": "dimension dtype shape",
        "pad": "padding_config",
        "pvary": "axes",
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
        "reshape": "dimensions new_sizes",
        "rev squeeze": "dimensions",
        "scan": "jaxpr length num_carry num_consts reverse",
        "scatter scatter-add scatter-sub": _SCATTER,
        "sharding_constraint": "context_mesh layout unconstrained_dims",
        "slice": "limit_indices start_indices strides",
        "sort": "dimension is_stable num_keys",
        "split": "axis sizes",
        "stack unstack": "axis",
        "svd": "compute_uv full_matrices",
        "tile": "reps",
        "top_k": "axis is_stable k",
        "transpose": "permutation",
        "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    }.items()
    for name in names.split()
}


def is_understood(operation: Any) -> bool:
    """Whether each parameter that is set is a known one. Any other may change what the primitive computes."""
    known = _PARAMETERS.get(operation.primitive.name, ())
    return all(value is None or name in known or name in _HINTS for name, value in operation.params.items())


def bind(operation: Any, *inputs: Any) -> Any:
    """Carry out an `Operation`, or an equation of a jaxpr."""
    return operation.primitive.bind(*inputs, **operation.primitive.get_bind_params(operation.params))


def inner_jaxprs(params: dict[str, Any]) -> list[Any]:
    values = [v for value in params.values() for v in (value if isinstance(value, tuple) else [value])]
    return [getattr(v, "jaxpr", v) for v in values if isinstance(v, JAXPRS)]


def loop_counts(body: Any, inputs: Any, outputs: Any) -> tuple[int, int]:
    """How many inputs of a scan are fixed, and how many carried. Told by rank, as versions of JAX differ."""
    whole = lambda outer, inner: sum(len(v.shape) == aval.ndim for v, aval in zip(outer, inner))
    carried = whole(outputs, body.out_avals)
    return whole(inputs, body.in_avals) - carried, carried


def rule_places(params: dict[str, Any]) -> tuple[str, str, str]:
    """For a `custom_jvp` call: the file of its rule, and the lines that define the rule and the function."""
    rule = getattr(params.get("jvp_jaxpr_fun"), "debug_info", None)
    if rule is None:
        return "", "", ""
    return rule.func_filename or "", rule.func_src_info, params["call_jaxpr"].jaxpr.debug_info.func_src_info


def line_of(traceback: Any) -> str:
    """The user's file and line."""
    return source_info_util.summarize(source_info_util.new_source_info().replace(traceback=traceback))


@contextlib.contextmanager
def varying_unchecked() -> Iterator[None]:
    """Trace as `jax.shard_map(check_vma=False)` does. JAX has no public way to do so for a part of one."""
    from jax._src import config

    with config._check_vma(False):
        yield


def linear_identity(name: str, retyped: Callable[..., Any]) -> Any:
    """A primitive, with parameters `before` and `after`, that changes a type to retyped(aval, after)."""
    primitive = core.Primitive(name)
    primitive.def_abstract_eval(lambda aval, before, after: retyped(aval, after))
    mlir.register_lowering(primitive, lambda _, value, **__: [value])
    ad.deflinear2(
        primitive, lambda change, _, before, after: [primitive.bind(change, before=after, after=before)]
    )
    batching.defvectorized(primitive)
    return primitive


def deferred_linear(name: str, forward: Callable[..., Any], backward: Callable[..., Any]) -> Any:
    """A primitive with results of the parameter `avals`, which is linear in its last inputs.

    It stays one equation until it is needed. `backward` takes the cotangents, unless all are zero.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(forward)
    primitive.def_abstract_eval(lambda *_, avals, **__: avals)
    mlir.register_lowering(primitive, mlir.lower_fun(forward))

    def transposed(cotangents: Any, *given: Any, **params: Any) -> Any:
        if all(type(cotangent) is ad.Zero for cotangent in cotangents):
            return [None] * len(given)
        found = backward(list(map(ad.instantiate_zeros, cotangents)), *given, **params)
        return [part if ad.is_undefined_primal(value) else None for part, value in zip(found, given)]

    def differentiated(primals: Any, tangents: Any, **params: Any) -> Any:
        moving = {place: t for place, t in enumerate(tangents) if type(t) is not ad.Zero}
        of_moving = lambda moved: forward(*(moved.get(*pair) for pair in enumerate(primals)), **params)
        return jax.jvp(of_moving, ({place: primals[place] for place in moving},), (moving,))

    def batched(given: Any, axes: Any, **params: Any) -> Any:
        results = jax.vmap(functools.partial(forward, **params), tuple(axes))(*given)
        return results, [0] * len(results)

    ad.primitive_transposes[primitive], ad.primitive_jvps[primitive] = transposed, differentiated
    batching.primitive_batchers[primitive] = batched
    return primitive


def value_of(leaf: Any) -> Any:
    """Its numbers, which a bare `grad` knows; or None."""
    return leaf.to_concrete_value() if isinstance(leaf, Tracer) else leaf


def in_trace() -> bool:
    """Whether the caller is under a JAX transformation, even one that has given it no tracer."""
    return core.get_opaque_trace_state() != _NO_TRACE


with eagerly():
    _NO_TRACE = core.get_opaque_trace_state()
