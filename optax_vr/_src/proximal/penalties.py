"""Any penalty given by its proximal operator, and the arguments `l1` and `penalty`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr._src.proximal.operators import Proximal, on_vector
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Params, Scalar
from optax_vr._src.utils.user_functions import UserFunction, of_params, of_params_and_step


@dataclasses.dataclass(frozen=True)
class Penalty(Proximal):
    """Any convex penalty."""

    value_fn: Callable[[Params], Scalar]
    prox_fn: Callable[[Params, jax.Array], Params]

    def each(self, y: Params, steps: Params) -> Params:
        step = trees.ravel(steps)[0][0]
        point = self.prox_fn(y, jnp.maximum(step, jnp.finfo(step.dtype).tiny ** 0.5))
        if jax.tree.map(jnp.shape, point) != jax.tree.map(jnp.shape, y):
            raise TypeError(
                f"prox_fn must return arrays like params, {jax.tree.map(jnp.shape, y)}, "
                f"but gave {jax.tree.map(jnp.shape, point)}"
            )
        return trees.cast_like(point, y)

    def flat(self, like: Params) -> "Penalty":
        unravel = trees.ravel(like)[1]
        return Penalty(lambda x: self.value(unravel(x)), on_vector(self.euclidean, like))

    def value(self, params: Params) -> jax.Array:
        value = self.value_fn(trees.widen(params))
        shapes = jax.tree.map(jnp.shape, value)
        if shapes != ():
            raise TypeError(f"the penalty's value_fn must return a scalar, but gave shape {shapes}")
        return jnp.asarray(value, trees.scalar_dtype(params))


def penalty(
    value_fn: Callable[[Params], Scalar], prox_fn: Callable[[Params, jax.Array], Params]
) -> Proximal:
    """Any convex penalty, to pass as `penalty` to `solve`, `sweep` or `update`.

    Args:
      value_fn: `value_fn(params)`, the penalty.
      prox_fn: `prox_fn(params, step)`, the x that minimises
        `step * value_fn(x) + |x - params|^2 / 2`. The step is one positive number.

    Examples:
      >>> hinge = vr.penalty(lambda p: jnp.sum(jax.nn.relu(p)), lambda p, t: p - jnp.clip(p, 0, t))
      >>> loss = lambda p, rows: jnp.sum((p - rows.mean(axis=0)) ** 2) / 2
      >>> rows = jnp.array([[3.0, 0.5, -2.0]])
      >>> print(vr.solve(loss, jnp.ones(3), rows, penalty=hinge).params.round(3))
      [ 2.  0. -2.]
    """
    for name, function in (("value_fn", value_fn), ("prox_fn", prox_fn)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    return Penalty(UserFunction(value_fn, of_params), UserFunction(prox_fn, of_params_and_step))


def check_weights(name: str, weights: Params) -> None:
    for weight in jax.tree.leaves(weights):
        if not checks.is_traced(weight):
            known = np.asarray(weight)
            if not np.all(np.isfinite(known) & (known >= 0)):
                raise ValueError(f"{name} must be finite and not negative, got {weight}")


def as_penalty(l1: Params, penalty: Proximal | None) -> Proximal | None:
    """Reads the arguments `l1` and `penalty`."""
    if penalty is not None and (not isinstance(penalty, Proximal) or penalty.is_constraint):
        raise TypeError(
            f"penalty must be vr.group_lasso(...) or vr.penalty(...), got {penalty!r}; "
            "a smooth one belongs in the loss, and a constraint in the method's projection"
        )
    if l1 is None:
        return penalty
    if penalty is not None:
        raise ValueError("l1 and penalty cannot be combined; give their sum as a vr.penalty")
    check_weights("l1", l1)
    return Entrywise(weights=l1)


def check_proximal(penalty: Proximal | None, method: str, takes_one: bool) -> None:
    if penalty is None or takes_one:
        return
    if method.startswith("scale_by_"):
        raise ValueError(
            f"a penalty or l1 needs a step size, which {method} does not know; "
            f"use vr.{method.removeprefix('scale_by_')}"
        )
    raise ValueError(
        "a penalty or l1 needs a proximal step, which plain Optax optimizers do not take"
    )


def proximal_for(constraint: Proximal | None, penalty: Proximal | None) -> Proximal | None:
    if constraint is None or penalty is None:
        return constraint or penalty
    if isinstance(constraint, Entrywise) and isinstance(penalty, Entrywise):
        return Entrywise(penalty.weights, constraint.bounds)
    raise ValueError(
        "this penalty and projection cannot be combined, as l1 and vr.box can; "
        "give one vr.penalty whose prox_fn does both"
    )
