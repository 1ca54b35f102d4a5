"""AdaSVRG: AdaGrad in the inner loop of SVRG."""

import optax

from optax_vr._methods.defaults import InnerSteps, check_inner_steps
from optax_vr._src.parts import accumulators, snapshots, step_sizes
from optax_vr._src.parts.composition import Composition
from optax_vr._src.parts.termination import Adaptive, Fixed, Termination
from optax_vr._src.parts.transformation import transformation
from optax_vr._src.proximal.constraints import ProjectionLike, as_proximal
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Key, Scalar
from optax_vr._src.utils.user_functions import number_or_schedule

MAX_FULL_SIZE = 2048


def adasvrg(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    inner_steps: InnerSteps = None,
    variant: str = "scalar",
    termination: str = "fixed",
    threshold: float = 0.5,
    delta: float = 1e-8,
    snapshot: str = "last",
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaSVRG, Algorithms 1 and 3 of "SVRG meets AdaGrad" (Dubois-Taine et al.).

    Each outer loop takes a snapshot w, resets G, and repeats

        g = grad f_B(x) - grad f_B(w) + grad f(w)
        G = G + |g|^2
        x = project(x - eta g / sqrt(G))

    It reads `updates` as `scale_by_svrg` does.

    Args:
      learning_rate: eta: a number, or a schedule over outer loops. None is the paper's heuristic,
        |grad f(w)| / (sqrt(2) L), with L estimated from successive snapshots.
      inner_steps: updates per snapshot, usually n // batch_size, which `solve` and `sweep` fill
        in. Or a rule `k -> steps` or `(k, loss at snapshot k) -> steps`.
      variant: "scalar", "diagonal" or "full", the form of G. "full" takes up to 2048 parameters.
      termination: "fixed", or "adaptive" to end a loop once Tr G grows linearly, after between
        half and ten times `inner_steps` updates.
      threshold: the ratio (Tr G_t - Tr G_{t/2}) / Tr G_{t/2} that ends an adaptive loop.
      delta: G starts at delta I in the diagonal and full variants.
      snapshot: the next snapshot is the "last" iterate of a loop or their "average".
      projection: `vr.box(...)` or `vr.ball(...)`; in the scalar variant also any function that
        projects the parameters, such as those of `optax.projections`.
      key: seeds the heuristic's first probe. By default the key of `solve`, or 0 by hand.

    Examples:
      >>> rows = jnp.array([1.0, 2.0, 3.0, 6.0])
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, rows, vr.adasvrg(), batch_size=2)
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    return transformation(
        adasvrg_parts(
            learning_rate,
            inner_steps=inner_steps,
            variant=variant,
            termination=termination,
            threshold=threshold,
            delta=delta,
            snapshot=snapshot,
            projection=projection,
            key=key,
        )
    )


def adasvrg_parts(
    learning_rate: optax.ScalarOrSchedule | None,
    *,
    inner_steps: InnerSteps,
    variant: str = "scalar",
    termination: str = "fixed",
    threshold: Scalar = 0.5,
    delta: Scalar = 1e-8,
    snapshot: str = "last",
    projection: ProjectionLike,
    key: Key | None,
) -> Composition:
    delta = checks.non_negative("delta", delta)
    variants: dict[str, accumulators.AdaGrad] = {
        "scalar": accumulators.SquaredNorm(),
        "diagonal": accumulators.Diagonal(delta),
        "full": accumulators.Full(delta, MAX_FULL_SIZE),
    }
    endings: dict[str, Termination] = {
        "fixed": Fixed(),
        "adaptive": Adaptive(checks.non_negative("threshold", threshold)),
    }
    rules: dict[str, snapshots.SnapshotRule] = {
        "last": snapshots.Last(),
        "average": snapshots.Average(),
    }
    checks.option("variant", variant, variants)
    checks.option("termination", termination, endings)
    checks.option("snapshot", snapshot, rules)
    if termination == "adaptive" and callable(inner_steps):
        raise ValueError('an inner_steps rule sets the lengths itself; use termination="fixed"')
    return Composition(
        "adasvrg",
        check_inner_steps(inner_steps),
        step_sizes.Heuristic(key, variants[variant])
        if learning_rate is None
        else step_sizes.Given(number_or_schedule("learning_rate", learning_rate)),
        accumulator=variants[variant],
        ending=endings[termination],
        snapshot=rules[snapshot],
        projection=as_proximal(projection, variant),
    )
