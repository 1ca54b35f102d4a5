"""Hashable descriptions of jaxprs, equal only if the jaxprs compute the same thing."""

import hashlib
import re
import weakref
from collections.abc import Container, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from optax_vr._src.utils import checks

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
# Those of JAX's own mathematical functions, and of this package's losses, read nothing else.
_FIXED_RULES = re.compile(r"\b(jax._src.(nn.functions|numpy.ufuncs|lax.other)|optax_vr.losses)\.py")
_LARGEST_READ = 2**16  # entries of a device array that are worth fetching to compare

# JAX reuses the jaxpr of a jitted function, so most nested ones have been seen before.
_seen: weakref.WeakKeyDictionary[object, Hashable] = weakref.WeakKeyDictionary()


class Same:
    """Compares by identity, and keeps its object alive so that no other takes its address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def of_value(x: object) -> Hashable:
    """Arrays go by content where that can be read, and so do things with a hash."""
    if isinstance(x, jax.Array):
        readable = not isinstance(x, jax.core.Tracer) and x.is_fully_addressable
        if not readable or x.size > _LARGEST_READ or jnp.issubdtype(x.dtype, jax.dtypes.extended):
            return Same(x)
    if hasattr(x, "__array__") and not isinstance(x, type):
        array = np.asarray(x)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    if isinstance(x, float):
        return x.hex()  # NaN must equal itself
    try:
        hash(x)
    except TypeError:
        return Same(x)
    return type(x), x


def of_jaxpr(
    jaxpr: core.Jaxpr, blanks: Container[int] = (), *, derivatives: bool = True
) -> Hashable:
    """The operations, shapes and literals, but not the literals whose `id` is in `blanks`."""
    numbers: dict[core.Var, int] = {}

    def atom(v: core.Var | core.Literal) -> Hashable:
        if isinstance(v, core.Literal):
            return v.aval, None if id(v) in blanks else of_value(v.val)
        return numbers.setdefault(v, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        # Beside a jaxpr, a function is what it was traced from, or a rule to transform it by.
        nests = any(True for _ in core.jaxprs_in_params(eqn.params))
        params = tuple(
            (name, _of_param(x, derivatives))
            for name, x in eqn.params.items()
            if not (nests and (callable(x) or hasattr(x, "call_wrapped")))
        )
        rule = derivatives and eqn.primitive.name in _CUSTOM_DERIVATIVES and _of_derivative(eqn)
        return eqn.primitive, params, rule, tuple(map(atom, (*eqn.invars, *eqn.outvars)))

    inputs = tuple((atom(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _of_param(x: object, derivatives: bool) -> Hashable:
    if isinstance(x, tuple | list):
        return tuple(_of_param(item, derivatives) for item in x)
    if not isinstance(x, core.Jaxpr | core.ClosedJaxpr):
        return of_value(x)
    if derivatives and x in _seen:
        return _seen[x]
    constants = tuple(map(of_value, getattr(x, "consts", ())))
    found = (
        of_jaxpr(checks.jaxpr_of(x), derivatives=derivatives),
        constants,
    )
    if derivatives:
        _seen[x] = found
    return found


def _of_derivative(eqn: core.JaxprEqn) -> Hashable:
    """A custom rule is Python that runs later and may read values of its own, so it is run now."""
    source = getattr(
        getattr(eqn.params.get("jvp_jaxpr_fun"), "debug_info", None), "func_src_info", ""
    )
    if _FIXED_RULES.search(source or ""):
        return source
    inputs = [core.Var(v.aval) for v in eqn.invars]
    alone = eqn.replace(invars=[*inputs])
    debug_info = eqn.params["call_jaxpr"].debug_info.with_unknown_names()
    call = core.Jaxpr([], inputs, eqn.outvars, [alone], eqn.effects, debug_info)
    fixed = eqn.params["num_consts"]

    def pull_back(*args: jax.Array) -> object:
        outputs, back = jax.vjp(
            lambda *rest: jax.core.eval_jaxpr(call, (), *args[:fixed], *rest), *args[fixed:]
        )
        inexact = lambda x: jnp.issubdtype(x.dtype, jnp.inexact)
        return back([x if inexact(x) else np.zeros(x.shape, jax.dtypes.float0) for x in outputs])

    try:
        return _of_param(jax.make_jaxpr(pull_back)(*(v.aval for v in inputs)), False)
    except Exception:  # the loss may never differentiate it this way; then nothing is assumed
        return Same(eqn)
