"""SVRG and the baselines that differ from it in one part."""

from typing import Any

import optax

from optax_vr._methods.defaults import InnerSteps, check_inner_steps
from optax_vr._src.parts.composition import Composition
from optax_vr._src.parts.estimators import Coefficient, moving_anchor
from optax_vr._src.parts.step_sizes import BarzilaiBorwein, Given
from optax_vr._src.parts.termination import Geometric
from optax_vr._src.parts.transformation import transformation
from optax_vr._src.proximal.constraints import ProjectionLike, as_proximal
from optax_vr._src.utils.types import Key
from optax_vr._src.utils.user_functions import number_or_schedule


def _baseline(
    name: str,
    learning_rate: optax.ScalarOrSchedule,
    inner_steps: InnerSteps,
    projection: ProjectionLike,
    rule: type[Given] = Given,
    **parts: Any,
) -> optax.GradientTransformationExtraArgs:
    step_size = rule(number_or_schedule("learning_rate", learning_rate))
    constraint = as_proximal(projection)
    return transformation(
        Composition(name, check_inner_steps(inner_steps), step_size, projection=constraint, **parts)
    )


def scale_by_svrg(
    *, inner_steps: InnerSteps = None, coefficient: optax.ScalarOrSchedule = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Replaces a minibatch gradient with SVRG's estimate. Put it first in a chain.

    The estimate is grad f_B(x) - c (grad f_B(w) - grad f(w)), for the latest snapshot w. It reads
    `updates` as grad f_B(x), but for the update that takes a snapshot, which ignores them.

    Args:
      inner_steps: updates per snapshot, as in `adasvrg`.
      coefficient: c: a number, or a schedule over updates. 1 is SVRG and 0 the plain gradient. A
        network soon leaves its snapshot, and gains from less than 1, falling to 0 as it trains
        ("A Coefficient Makes SVRG Effective", by Yin, Xu, Li, Darrell and Liu).

    Examples:
      >>> method = optax.chain(vr.scale_by_svrg(), optax.clip_by_global_norm(1.0), optax.sgd(0.25))
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), method, batch_size=1)
      >>> round(float(result.params), 3)
      3.0
    """
    share = number_or_schedule("coefficient", coefficient)
    part = None if isinstance(share, float) and share == 1 else Coefficient(share)
    return transformation(
        Composition("scale_by_svrg", check_inner_steps(inner_steps), None, coefficient=part)
    )


def svrg(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG (Johnson and Zhang, 2013): x = x - eta (grad f_B(x) - grad f_B(w) + grad f(w)).

    It reads `updates` as `scale_by_svrg` does.

    Args:
      learning_rate: eta: a number, or a schedule over outer loops.
      inner_steps: updates per snapshot w, as in `adasvrg`.
      projection: `vr.box(...)`, `vr.ball(...)`, or any function that projects the parameters.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> round(float(vr.solve(loss, 0.0, jnp.array([1.0, 5.0]), vr.svrg(0.25)).params), 3)
      3.0
    """
    return _baseline("svrg", learning_rate, inner_steps, projection)


def loopless_svrg(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Loopless SVRG (Kovalev et al., 2020): a snapshot with probability 1 / inner_steps a step.

    The arguments and `updates` are as in `svrg`. `key` seeds the coin; by default it is the key of
    `solve`, or 0 by hand.
    """
    return _baseline("loopless_svrg", learning_rate, inner_steps, projection, ending=Geometric(key))


def sarah(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
) -> optax.GradientTransformationExtraArgs:
    """SARAH (Nguyen et al., 2017): g_t = grad f_B(x_t) - grad f_B(x_{t-1}) + g_{t-1}.

    The arguments and `updates` are as in `svrg`.
    """
    return _baseline("sarah", learning_rate, inner_steps, projection, estimator=moving_anchor)


def svrg_bb(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG with the Barzilai-Borwein step size (Tan et al., 2016).

    After the first loop, eta = |s|^2 / (m s.y), where s and y are the changes in the snapshot and
    its gradient over the last m steps. The arguments and `updates` are as in `svrg`, but
    `learning_rate` is only the first loop's.
    """
    return _baseline("svrg_bb", learning_rate, inner_steps, projection, rule=BarzilaiBorwein)
