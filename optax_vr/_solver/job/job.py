"""What a run is given, all checked and traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr import losses
from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.staging import Staged
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.job.optimizers import Bare, Optimizer, offer_of
from optax_vr._solver.job.signatures import Signature
from optax_vr._solver.offers import Offer, SolverSetup
from optax_vr._src.parts.loops import AboutLoops, method_state
from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import proximal_for
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import checks, devices
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Data, Params, Tree


class Setting(NamedTuple):
    """The numbers of one lane of a sweep."""

    number: Array
    method: tuple[Array, ...]
    loss: tuple[Array, ...]  # the last of its arguments


@dataclasses.dataclass(frozen=True)
class Job:
    """The loss, the rows and the method. `objective` takes the parameters as the user has them."""

    objective: Objective
    layout: Layout
    optimizer: Optimizer
    setup: SolverSetup
    penalty: Proximal | None = None
    paired: bool = False  # whether a step's two gradients are taken in one vmapped call

    @functools.cached_property
    def offer(self) -> Offer:
        return offer_of(self.optimizer.about)

    @functools.cached_property
    def about(self) -> AboutLoops:
        """The numbers of its projection may be abstract."""
        return self.offer.settled(self.optimizer.about, self.layout.size, self.setup)

    @functools.cached_property
    def signature(self) -> Signature:
        return Signature(self.optimizer.about.name, self.optimizer.operations)

    @property
    def constrained(self) -> bool:
        return self.penalty is not None or self.about.projection is not None

    @property
    def spans_processes(self) -> bool:
        shards = self.objective.shards
        return shards is not None and shards.mesh.is_multi_process

    @property
    def chained(self) -> bool:
        """Whether anything but one of our methods takes part."""
        return not self.optimizer.bare

    @property
    def flat(self) -> bool:
        """Whether the method sees one vector. Optax's transforms may treat the leaves apart."""
        return not self.chained and (self.layout.uniform or self.offer.takes_any_dtypes)

    @property
    def gradients(self) -> float:
        return self.offer.gradients

    @property
    def flat_objective(self) -> Objective:
        return dataclasses.replace(self.objective, layout=self.layout)

    def at(self, setting: Setting) -> "Job":
        args = self.objective.args
        args = (*args[: len(args) - len(setting.loss)], *setting.loss)
        objective = dataclasses.replace(self.objective, args=args)
        return dataclasses.replace(
            self, objective=objective, optimizer=self.optimizer.at(setting.method)
        )

    def with_data(self, data: Data) -> "Job":
        return dataclasses.replace(self, objective=self.objective.with_data(data))

    def per_device(self, function: Callable[..., Tree], *args: Tree) -> Tree:
        """`function(job, *args)` with each device seeing its own rows, if they are sharded."""
        rest = (dataclasses.replace(self, objective=None), args)  # type: ignore[arg-type]
        local = lambda own, rest: function(dataclasses.replace(rest[0], objective=own), *rest[1])
        return self.objective.per_device(local, rest)

    def projection(self) -> Proximal | None:
        return None if self.about.projection is None else self.optimizer.projection(self.layout)

    def prox(self) -> Proximal | None:
        """The method's constraint together with the penalty."""
        return proximal_for(self.projection(), self.penalty)

    def flat_prox(self) -> Proximal | None:
        on_host, zeros = checks.at_top_level(), np.zeros(self.layout.size, self.layout.dtype)
        if not self.constrained or (on_host and not isinstance(self.optimizer, Bare)):
            return None
        if on_host and not isinstance(self.prox(), Entrywise):
            return None
        like = self.layout.unravel(zeros if on_host else jnp.zeros_like(zeros), wide=True)
        return self.prox().flat(like)  # type: ignore[union-attr]

    def in_double(self) -> "Job | None":
        """None unless the parameters are float32, and the rows on one device that has float64."""
        objective, loss = self.objective, self.objective.loss
        plain = type(objective) is Objective and objective.shards is None
        if not plain or self.layout.dtype != np.float32 or devices.current().platform == "tpu":
            return None
        if not isinstance(loss, Staged | losses.Penalised):
            return None
        layout = Layout(self.layout.abstract, np.float64)
        try:
            unstaged = dataclasses.replace(objective, loss=getattr(loss, "function", loss))
            objective, value = unstaged.staged(layout.abstract)
        except (TypeError, ValueError):  # the loss insists on float32
            return None
        if value.dtype != np.float64:
            return None
        setup = dataclasses.replace(self.setup, eps=0.0)
        return dataclasses.replace(
            self, objective=splitting.detached(objective), layout=layout, setup=setup
        )

    def stored(self, carry: Carry) -> Carry:
        """With pytrees where the loop has vectors, as results and checkpoints have them."""

        def unravel(x: Array | None) -> Params:
            return None if x is None else self.layout.unravel(x, wide=self.flat)

        state = carry.state
        if self.flat:
            state = self.offer.unravelled(state, carry.params.shape, unravel)
        if isinstance(self.optimizer, Bare) and self.optimizer.wrapping is not None:
            state = self.optimizer.wrapping.unflatten([state])
        mean = None if carry.mean is None else self.layout.unravel(carry.mean, wide=True)
        params, answer, best = map(unravel, (carry.params, carry.answer, carry.best))
        shaped = carry._replace(params=params, state=state, mean=mean, answer=answer, best=best)
        return shaped._replace(signature=self.signature)

    def working(self, stored: Carry, like: Carry) -> Carry:
        """The way back from `stored`."""

        def ravel(leaf: Array, part: Tree) -> Array:
            same = getattr(part, "shape", None) == np.shape(leaf)
            return part if same else self.layout.ravel(part)

        params, answer = self.layout.ravel(stored.params), self.layout.ravel(stored.answer)
        stored = stored._replace(
            best=None if stored.best is None else self.layout.ravel(stored.best), signature=None
        )
        state = method_state(stored.state) if self.flat else stored.state
        like = like._replace(history=stored.history)
        return jax.tree.map(ravel, like, stored._replace(params=params, state=state, answer=answer))
