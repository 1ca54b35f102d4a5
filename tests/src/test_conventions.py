"""Optax's conventions for keywords, when `update` or a training step is called by hand."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_vr._src.adasvrg import adasvrg
from optax_vr._src.armijo_adagrad import armijo_adagrad
from optax_vr._src.chains.line_search import with_linesearch_support
from optax_vr._src.hybrid import hybrid_adasvrg
from optax_vr._src.mars import scale_by_mars
from optax_vr._src.parts.loops import needs_full_grad
from optax_vr._src.protocol import About, Cost
from optax_vr._src.svrg import sarah, scale_by_svrg, svrg
from optax_vr._src.train_step import train_step

ROWS = np.random.default_rng(0).normal(3, 1, 24)
BATCHES = np.tile(ROWS.reshape(4, 6), (6, 1))
SEARCHES = [optax.scale_by_backtracking_linesearch(20), optax.scale_by_zoom_linesearch(20)]


def loss(x, batch, l2=0.0):
    return jnp.mean((x - batch) ** 2) + l2 * x**2


def by_hand(optimizer, make, l2, /, **keywords):
    """`make(rows)` gives the loss on those rows, as `update` is to see it."""

    @jax.jit
    def step(x, state, batch):
        value, grad = jax.value_and_grad(loss)(x, batch, l2)
        functions = {"value_fn": make(batch), "full_value_fn": make(ROWS)}
        move, state = optimizer.update(
            grad, state, x, value=value, grad=grad, **functions, **keywords
        )
        return x + move, state

    x = jnp.zeros(())
    state = optimizer.init(x)
    for batch in BATCHES:
        x, state = step(x, state, batch)
    return float(x), state


@pytest.mark.parametrize(
    "optimizer",
    [
        svrg(0.1, inner_steps=4),
        sarah(0.1, inner_steps=4),
        adasvrg(inner_steps=4),
        armijo_adagrad(inner_steps=4),
        hybrid_adasvrg(inner_steps=4, switch_at=5),
        optax.chain(scale_by_svrg(inner_steps=4, coefficient=0.5), optax.sgd(0.1)),
        optax.chain(scale_by_mars(exact=True), optax.sgd(0.1)),
    ],
)
def test_a_keyword_that_the_loss_takes_reaches_it(optimizer):
    wanted, _ = by_hand(optimizer, lambda rows: lambda x: loss(x, rows, 1.0), 1.0)
    named = lambda rows: lambda x, l2=0.0: loss(x, rows, l2)
    gathered = lambda rows: lambda x, **keywords: loss(x, rows, **keywords)
    assert by_hand(optimizer, named, 1.0, l2=1.0, other=2)[0] == pytest.approx(wanted, abs=1e-12)
    assert by_hand(optimizer, gathered, 1.0, l2=1.0)[0] == pytest.approx(wanted, abs=1e-12)


def test_a_keyword_that_would_count_twice_is_refused():
    with pytest.raises(ValueError, match=r"keyword l1.*count twice"):
        by_hand(svrg(0.1, inner_steps=4), lambda rows: lambda x, l1=0: loss(x, rows), 0.0, l1=0.1)


def test_keywords_of_a_training_step_reach_the_loss():
    optimizer, x = svrg(0.2), jnp.zeros(())
    step, state = jax.jit(train_step(loss, optimizer)), optimizer.init(x)
    for batch in BATCHES:
        x, state, _ = step(x, state, batch, ROWS, l2=1.0)
    assert float(x) == pytest.approx(ROWS.mean() / 2)


@pytest.mark.parametrize("search", SEARCHES, ids=["backtracking", "zoom"])
def test_a_line_search_follows_our_method(search):
    """A step of 3 diverges, so only a search that works can reach the minimum."""
    chain = optax.chain(scale_by_svrg(inner_steps=4), optax.sgd(3.0), search)
    make = lambda rows: lambda x, l2=0.0: loss(x, rows, l2)
    x, _ = by_hand(with_linesearch_support(chain), make, 1.0, l2=1.0)
    assert x == pytest.approx(ROWS.mean() / 2, abs=1e-2)


def test_a_caller_may_say_when_a_snapshot_is_due():
    optimizer, x = svrg(0.25, inner_steps=100), jnp.zeros(())
    functions = {"value_fn": lambda x: loss(x, ROWS[:6]), "full_value_fn": lambda x: loss(x, ROWS)}
    _, state = optimizer.update(x, optimizer.init(x), x, **functions)
    assert not needs_full_grad(state)
    for wanted in (False, True):
        for given in (wanted, jnp.array(wanted)):
            _, new = optimizer.update(x, state, x + 1, take_snapshot=given, **functions)
            assert float(new.snapshot) == wanted


def test_our_methods_count_their_own_gradients():
    _, state = by_hand(adasvrg(inner_steps=4), lambda rows: lambda x: loss(x, rows), 0.0)
    assert state.loop.cost == Cost(batch=6 * 3, full=6 + 1)  # The probe takes one more.


def test_about_is_an_empty_state():
    state = About(name="mine", init=lambda setup: None)
    assert jax.tree.leaves(state) == [] and state.name == "mine"
    assert jax.tree.structure(state) == jax.tree.structure(About())
    assert pickle.loads(pickle.dumps(state)).name == "optax"


def test_a_method_and_its_state_can_be_pickled():
    optimizer = adasvrg(inner_steps=4, variant="diagonal")
    copy, state = pickle.loads(pickle.dumps((optimizer, optimizer.init(jnp.zeros(())))))
    make = lambda rows: lambda x: loss(x, rows)
    assert by_hand(copy, make, 0.0)[0] == by_hand(optimizer, make, 0.0)[0]
    assert needs_full_grad(state)
