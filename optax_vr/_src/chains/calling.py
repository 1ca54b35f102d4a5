"""Calls any Optax optimizer with the keywords of the protocol, or says why it cannot be run."""

import functools
from collections.abc import Callable

import optax

from optax_vr._src.chains import line_search
from optax_vr._src.parts.keywords import parameters
from optax_vr._src.parts.loops import method_states
from optax_vr._src.utils import derivatives, trees
from optax_vr._src.utils.types import Params, State, Tree, Updates


def check_optimizer(optimizer: object) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"method must be an Optax transformation such as vr.svrg(0.1), got {optimizer!r}"
        )


def check_state(state: State) -> None:
    """Refuses the optimizers that cannot be run, which it knows by their states."""
    ours = method_states(state)
    if len(ours) > 1:
        raise ValueError("method holds more than one optax_vr transformation; keep one")
    if any(map(method_states, trees.nodes(state, optax.MultiStepsState))):
        raise ValueError(
            "optax.MultiSteps around an optax_vr method pairs a mean of gradients with one "
            "batch's value_fn, which biases the estimate; raise batch_size instead"
        )
    if trees.nodes(state, optax.LookaheadState):
        raise ValueError(
            "optax.lookahead updates a pair of fast and slow parameters, and the loss takes only "
            "one set; call its update yourself, with optax.LookaheadParams"
        )
    if trees.nodes(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise ValueError(
            "optax.contrib.dpsgd and differentially_private_aggregate need a gradient for each "
            "row, and get only the minibatch's mean here; call their update yourself"
        )
    if ours and trees.nodes(state, optax.contrib.SAMState):
        raise ValueError(
            "optax.contrib.sam refuses the keyword value_fn, which an optax_vr method needs, "
            "so the two cannot be combined"
        )


def _with_keywords_it_takes(
    function: Callable[..., tuple[Updates, State]], *args: Tree, **keywords: Tree
) -> tuple[Updates, State]:
    """It goes by the signature, since `optax.MultiSteps` takes keywords but is no `ExtraArgs`."""
    taken = parameters(function, skipped=len(args))
    if not any(x.kind is x.VAR_KEYWORD for x in taken):
        keywords = {x.name: keywords[x.name] for x in taken if x.name in keywords}
    return function(*args, **keywords)


def update(
    optimizer: optax.GradientTransformation,
    updates: Updates,
    state: State,
    params: Params,
    **keywords: Tree,
) -> tuple[Updates, State]:
    """`optimizer.update`, with `value_fn` also under the names that Sophia and SAM know it by."""
    value_fn = keywords["value_fn"]
    if method_states(state) or line_search.present(state):
        keywords["axis_name"] = ()  # The caller has already averaged whatever is shared.
    if trees.nodes(state, optax.contrib.HutchinsonState):
        keywords.setdefault("obj_fn", value_fn)
    if trees.nodes(state, optax.contrib.SAMState):  # It raises on any other keyword.
        own = keywords.get("grad_fn", lambda x, _: derivatives.gradient(value_fn, x))
        keywords = {"grad_fn": own}
    taking = functools.partial(_with_keywords_it_takes, optimizer.update)
    chain = optax.GradientTransformationExtraArgs(optimizer.init, taking)
    return line_search.with_linesearch_support(chain).update(updates, state, params, **keywords)
