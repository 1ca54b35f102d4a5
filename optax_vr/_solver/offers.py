"""What a method may let `solve` do, beyond calling its `update`. Only the default offers more."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from optax_vr._solver.compiling.options import Effort
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.measured import Measured
from optax_vr._src.parts.arguments import Call
from optax_vr._src.parts.loops import AboutLoops
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import Review
from optax_vr._src.utils import trees
from optax_vr._src.utils.control import UnmaskedBuffer
from optax_vr._src.utils.types import Array, Params, Point, Scalar, State


@dataclasses.dataclass(frozen=True)
class SolverSetup(Setup):
    """What else `solve` knows of the problem. The defaults are what is known by hand."""

    all_rows: bool = False  # whether an update can go through all rows, and not only a sample
    eps: Scalar = 0.0  # of the loss's dtype
    sizes: Sizes | None = None
    held: bool = False  # whether all rows are in memory
    constrained: bool = False  # whether there is a constraint or a penalty


@dataclasses.dataclass(frozen=True)
class StandIn:
    """This takes the place of the loss while a chain is traced only to be recognised."""

    dtype: np.dtype

    def __call__(self, params: Params) -> jax.Array:
        return jax.jit(lambda x: trees.vdot(x, x).astype(self.dtype))(params)


class Offer:
    """This base class offers nothing. A subclass reaches the solver as `AboutLoops.offer`."""

    judges = False  # whether `review` takes the place of the runner's, which accepts every point
    takes_any_dtypes = False  # whether it can work on one vector if the leaves differ in dtype
    measures_rows = False  # whether its snapshot wants a sample of a stream as `full_value_fn`
    in_slices = True  # whether its outer loop is worth compiling if its inner loops are short
    effort = Effort.FULL
    # A run takes about so many full gradients. Infinity has the host's kernel compiled as a whole
    # loop is, so that a resumed run sees the same bits again.
    gradients: float = np.inf

    @property
    def unchained(self) -> Call | None:
        """The method itself, if it gains by being taken out of a chain that adds nothing."""
        return None

    def settled(self, about: AboutLoops, size: int, setup: SolverSetup) -> AboutLoops:
        """What is known of its loops, once the problem is known."""
        return about

    def took_blocks(self, state: State) -> bool:
        """Whether the run that ended in that state has cut the rows into blocks of its own."""
        return False

    def name(self, about: AboutLoops, state: State) -> str:
        """That of the method which ran."""
        return about.name

    def review(self, state: State, point: Point, prox: Proximal | None) -> Review:
        raise NotImplementedError

    def own_backend(self, size: int, setup: SolverSetup, kernels: Kernels) -> Measured | None:
        """A backend that runs it without `update`, if it is in no chain."""
        return None

    def unravelled(
        self, state: State, shape: tuple[int, ...], unravel: Callable[[Array], Params]
    ) -> State:
        """A state that was made for the parameters as one vector, as it would be for their tree."""

        def shaped(x: Array | UnmaskedBuffer) -> Params:
            fits = not isinstance(x, UnmaskedBuffer) and x.shape == shape and x.dtype.kind == "f"
            return unravel(x) if fits else x

        return jax.tree.map(shaped, state, is_leaf=lambda x: isinstance(x, UnmaskedBuffer))
