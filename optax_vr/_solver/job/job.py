"""What a run is given, all checked and traced."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr import losses
from optax_vr._methods.method import method_state
from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.options import Effort
from optax_vr._solver.compiling.staging import Staged
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.default.auto import Auto
from optax_vr._solver.job.optimizers import Direct, Optimizer
from optax_vr._solver.job.plain import Plain
from optax_vr._solver.job.recipes import Recipe
from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import proximal_for
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import checks
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Data, Tree, ValueFn

PADDED_LOOPS = 10_000  # Up to this budget, a history has an entry for every loop that may run.
MOST_LOOPS = 2**30  # Loops are counted in 32 bits, so a larger budget is taken as this one.


def first_entries(max_outer: int) -> int:
    """The room that a history starts with, where the host can add more."""
    return min(max_outer, PADDED_LOOPS) + 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the outer loop is to do. No kernel depends on it."""

    layout: Layout
    max_outer: Array
    entries: int  # that the history has room for at the start
    default_tol: bool  # whether the default stopping rule applies
    average: bool = False
    may_rest: bool = False  # whether the steps may vanish where the gradient does not
    recipe: Recipe = dataclasses.field(default_factory=Recipe)
    metric: ValueFn | None = None  # staged, unless only the host calls it
    patience: Array | None = None

    @property
    def grows(self) -> bool:
        """Whether the history may need more room than it starts with."""
        return self.entries <= int(self.max_outer)

    def room(self, outer: Array) -> int:
        """The entries that a history needs for one more loop after so many. They double."""
        return self.entries << ((int(outer) + 1) // self.entries).bit_length() * self.grows

    def entries_shown(self, outer: Array) -> int:
        """The length of a result's history. Leading axes are a sweep's."""
        return int(np.max(outer)) + 1 if self.grows else self.entries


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
    penalty: Proximal | None = None
    paired: bool = False  # take a step's two gradients in one vmapped call

    @property
    def constrained(self) -> bool:
        return self.penalty is not None or self.optimizer.outline.constraint is not None

    @property
    def spans_processes(self) -> bool:
        shards = self.objective.shards
        return shards is not None and shards.mesh.is_multi_process

    @property
    def chained(self) -> bool:
        """Whether any of Optax's transforms take part."""
        return not self.optimizer.bare or isinstance(self.optimizer.outline, Plain)

    @property
    def flat(self) -> bool:
        """Whether the method sees one vector. Optax's transforms may treat the leaves apart."""
        return not self.chained and (
            self.layout.uniform or isinstance(self.optimizer.outline, Auto)
        )

    @property
    def effort(self) -> Effort:
        """The default method's programs are large, and most of their time goes on the rows."""
        return Effort.QUICK if isinstance(self.optimizer.outline, Auto) else Effort.FULL

    @property
    def gradients(self) -> float:
        """Other methods than the default may take any number, and also take them inside a compiled
        loop, whose bits a resumed run must see again. So their gradient is compiled as that is.
        """
        return 30 if isinstance(self.optimizer.outline, Auto) else np.inf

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

    def prox(self) -> Proximal | None:
        """The method's constraint together with the penalty."""
        if self.optimizer.outline.constraint is None:
            return self.penalty
        return proximal_for(self.optimizer.method(self.layout).constraint, self.penalty)

    def flat_prox(self) -> Proximal | None:
        on_host, zeros = checks.at_top_level(), np.zeros(self.layout.size, self.layout.dtype)
        if not self.constrained or (on_host and not isinstance(self.optimizer, Direct)):
            return None
        if on_host and not isinstance(self.prox(), Entrywise):
            return None
        like = self.layout.unravel(zeros if on_host else jnp.zeros_like(zeros), wide=True)
        return self.prox().flat(like)  # type: ignore[union-attr]

    def in_double(self) -> "Job | None":
        """None unless the parameters are float32, and the rows on one device that has float64."""
        objective, loss = self.objective, self.objective.loss
        plain = type(objective) is Objective and objective.shards is None
        if not plain or self.layout.dtype != np.float32 or jax.default_backend() == "tpu":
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
        wide = (splitting.detached(objective), layout, self.optimizer.in_double())
        return Job(*wide, self.penalty, self.paired)

    def stored(self, carry: Carry) -> Carry:
        """With pytrees where the loop has vectors, as results and checkpoints have them."""
        unravel = lambda x: None if x is None else self.layout.unravel(x, wide=self.flat)
        state = carry.state
        if self.flat:
            state = self.optimizer.outline.unravelled(state, carry.params.shape, unravel)
        if isinstance(self.optimizer, Direct) and self.optimizer.shell is not None:
            state = self.optimizer.shell.unflatten([state])
        mean = None if carry.mean is None else self.layout.unravel(carry.mean, wide=True)
        params, answer, best = map(unravel, (carry.params, carry.answer, carry.best))
        return carry._replace(params=params, state=state, mean=mean, answer=answer, best=best)

    def working(self, stored: Carry, like: Carry) -> Carry:
        """The way back from `stored`."""
        same = lambda leaf, part: getattr(part, "shape", None) == np.shape(leaf)
        ravel = lambda leaf, part: part if same(leaf, part) else self.layout.ravel(part)
        params, answer = self.layout.ravel(stored.params), self.layout.ravel(stored.answer)
        stored = stored._replace(
            best=None if stored.best is None else self.layout.ravel(stored.best)
        )
        state = method_state(stored.state) if self.flat else stored.state
        like = like._replace(history=stored.history)
        return jax.tree.map(ravel, like, stored._replace(params=params, state=state, answer=answer))
