"""The rows that a driver lets a method measure curvature on."""

import abc

import jax

from optax_vr._core.types import Tree, ValueFn


class Sample(abc.ABC):
    """The user's loss on rows of the method's choosing. It says nothing about the model.

    On a mesh each device has rows of its own, and counts and indices are that device's.
    """

    @property
    @abc.abstractmethod
    def count(self) -> int: ...

    @property
    @abc.abstractmethod
    def batch_size(self) -> int:
        """The unit of `Loop.evaluations`, and the most rows that `loss_on` takes."""

    @property
    @abc.abstractmethod
    def whole(self) -> bool:
        """Whether these are all rows of the data. A long stream gives only some."""

    @abc.abstractmethod
    def loss_on(self, indices: jax.Array) -> ValueFn:
        """The mean loss over some rows of this device. It has second derivatives, under `vmap`."""

    @abc.abstractmethod
    def groups(self, key: jax.Array, size: int) -> jax.Array:
        """All indices, in random groups of one size."""

    @abc.abstractmethod
    def average(self, tree: Tree) -> Tree:
        """Over the devices."""

    @abc.abstractmethod
    def evaluate(self, params: Tree) -> tuple[jax.Array, Tree]:
        """The loss and its gradient over the rows of all devices."""

    def batches(self, rows: int) -> int:
        """So many evaluations of a row, in minibatches."""
        return -(-rows // self.batch_size)
