"""Hashable keys for operations' parameters. Equal keys mean the same behaviour, derivatives included."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_JAX, _PACKAGE = Path(jax.__file__).parent / "_src", Path(__file__).parent.parent
# Rules written in these places are given all their data as arguments.
_SELF_CONTAINED = tuple(
    f"{folder}{os.sep}" for folder in [_PACKAGE, *(_JAX / part for part in ("lax", "nn", "numpy", "scipy"))]
)
_WRAP_USERS_CODE = (str(_PACKAGE / "functions" / "rules.py"), str(_JAX / "lax" / "control_flow"))


def library_rule(params: dict[str, Any]) -> str | None:
    """Where a `custom_jvp` rule was written, if that identifies it. A user's rule may close over anything."""
    info = getattr(params.get("jvp_jaxpr_fun"), "debug_info", None)
    place = getattr(info, "func_filename", None) or ""
    known = place.startswith(_SELF_CONTAINED) and not place.startswith(_WRAP_USERS_CODE)
    return info.func_src_info if info and known else None


def params_key(params: dict[str, Any]) -> Any:
    # A rule is a new object on every trace, so all but a library's make the key unique.
    rule = library_rule(params)
    return tuple((name, (rule or object()) if name in _RULES else value_key(v)) for name, v in params.items())


def value_key(value: Any) -> Any:
    if isinstance(value, JAXPRS):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(value_key, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if is_key(value):
        return value.dtype, value_key(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return object() if type(value).__hash__ is None else value


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _jaxpr_key(closed: Any) -> Any:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return value_key(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers)), atom.aval

    return (
        value_key(list(getattr(closed, "consts", ()))),
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (e.primitive, params_key(e.params), tuple(map(name, [*e.invars, *e.outvars]))) for e in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )
