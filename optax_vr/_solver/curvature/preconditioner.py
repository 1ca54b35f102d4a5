"""The one form that an approximate inverse Hessian takes."""

from typing import NamedTuple

import jax

from optax_vr._src.utils.arrays import dot, namespace, put
from optax_vr._src.utils.types import Array


class Kronecker(NamedTuple):
    """For the matrix V of the entries at `places`: V -> A A^T V B B^T."""

    places: Array
    left: Array  # A
    right: Array  # B
    moment: Array  # that A was made from

    def half(self, vector: Array) -> Array:
        return dot(dot(self.left.T, vector[self.places]), self.right)

    def __call__(self, vector: Array) -> Array:
        return dot(dot(self.left, self.half(vector)), self.right.T)


class Regression(NamedTuple):
    """The columns at `places` are about the block's columns times `weights @ loadings`."""

    places: Array
    weights: Array
    loadings: Array


class Preconditioner(NamedTuple):
    """P = diag(`diagonal`), with B B^T in its place on the block `places`, and with `matrices`.

    Keeping the factor B resolves condition numbers up to 1 / eps^2. If `diagonal` is shorter than
    the vector, that is read as a matrix, and P acts alike on each of its columns. With a
    `regression`, all this is for the columns less what the block explains of them.
    """

    diagonal: Array
    basis: Array | None = None  # B, with one direction in each column
    places: Array | None = None  # None for all
    regression: Regression | None = None
    matrices: tuple[Kronecker, ...] = ()

    @property
    def dense(self) -> bool:
        return self.basis is not None and self.places is None

    def like(self, other: "Preconditioner") -> "Preconditioner":
        """In the other's dtypes."""
        return jax.tree.map(
            lambda x, y: x if x.dtype == y.dtype else x.astype(y.dtype), self, other
        )

    def _columns(self, vector: Array) -> tuple[Array, Array]:
        """The vector as P sees it, and the diagonal in a shape to multiply that."""
        if vector.size != self.diagonal.size:
            return vector.reshape(len(self.diagonal), -1), self.diagonal[:, None]
        if self.regression is not None:
            others, weights, loadings = self.regression
            rest = vector[others] - dot(dot(vector[self.places], weights), loadings)
            vector = put(vector.copy(), others, rest)
        return vector, self.diagonal

    def __call__(self, vector: Array) -> Array:
        columns, diagonal = self._columns(vector)
        if self.basis is not None and self.places is None:
            return dot(self.basis, dot(self.basis.T, columns)).ravel()
        found = diagonal * columns
        for matrix in self.matrices:
            found = put(found, matrix.places, matrix(columns))
        if self.basis is None:
            return found.ravel()
        block = dot(self.basis, dot(self.basis.T, columns[self.places]))
        if self.regression is not None:
            others, weights, loadings = self.regression
            block = block - dot(weights, dot(loadings, found[others]))
        return put(found, self.places, block).ravel()

    def squared_norm(self, vector: Array) -> Array:
        """v . P v, as a sum of squares."""
        columns, diagonal = self._columns(vector)
        if self.basis is not None and self.places is None:
            return (dot(self.basis.T, columns) ** 2).sum()
        rest, total = diagonal * columns, namespace(vector).zeros((), vector.dtype)
        for matrix in self.matrices:
            rest, total = put(rest, matrix.places, 0), total + (matrix.half(columns) ** 2).sum()
        if self.basis is not None:
            block = dot(self.basis.T, columns[self.places])
            rest, total = put(rest, self.places, 0), total + (block**2).sum()
        return total + dot(rest.ravel(), columns.ravel())
