"""Runs an optimizer with the Optax library's own runner, and with nothing of the solver."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.chains.driven import driven
from optax_vr._src.runner.carry import UNBOUNDED, Plan
from optax_vr._src.runner.inner import InnerLoops
from optax_vr._src.runner.outer import Runner
from optax_vr._src.runner.status import History
from optax_vr._src.runner.stopping import StoppingRule
from optax_vr._src.utils import random
from optax_vr._src.utils.layout import Layout


def runner(rows, optimizer, start, loops, rule=None, **options):
    layout = Layout(start)
    backend = InnerLoops(rows, driven(optimizer, start), layout, **options)
    return Runner(backend, rule or StoppingRule(), Plan(layout, np.int32(loops), loops + 1))


def first_run(runner, start, tol=0.0, seed=0):
    key = jnp.asarray(random.key_data(seed))
    return runner.first_look(runner.start(runner.plan.layout.ravel(start), key, tol))


def run(rows, optimizer, start, loops, tol=0.0, seed=0, **options):
    """The last carry of a run that is compiled whole."""

    @jax.jit
    def whole(start):
        own = runner(rows, optimizer, start, loops, **options)
        return own.advance(first_run(own, start, tol, seed), UNBOUNDED).carry

    return whole(start)


def history(carry):
    return History(*np.asarray(carry.history).T)
