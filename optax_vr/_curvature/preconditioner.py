"""The one form that an approximate inverse Hessian takes."""

from typing import NamedTuple

from optax_vr._core.arrays import dot, namespace, put
from optax_vr._core.types import Array


class Preconditioner(NamedTuple):
    """P = diag(`diagonal`) - L^T L, with B B^T in its place on the rows and columns `places`.

    Keeping the factor B resolves condition numbers up to 1 / eps^2. If `diagonal` is shorter than
    the vector, that is read as a matrix, and P acts alike on each of its columns.
    """

    diagonal: Array
    basis: Array | None = None  # B, with one direction in each column
    places: Array | None = None  # None for all
    low_rank: Array | None = None  # L, with one direction in each row

    @property
    def dense(self) -> bool:
        return self.basis is not None and self.places is None

    def _columns(self, vector: Array) -> tuple[Array, Array]:
        """The vector as P sees it, and the diagonal in a shape to multiply that."""
        if vector.size == self.diagonal.size:
            return vector, self.diagonal
        return vector.reshape(len(self.diagonal), -1), self.diagonal[:, None]

    def __call__(self, vector: Array) -> Array:
        columns, diagonal = self._columns(vector)
        if self.basis is None:
            scaled = (diagonal * columns).ravel()
            if self.low_rank is None:
                return scaled
            return scaled - dot(dot(self.low_rank, vector), self.low_rank)
        if self.places is None:
            return dot(self.basis, dot(self.basis.T, columns)).ravel()
        block = dot(self.basis, dot(self.basis.T, columns[self.places]))
        return put(diagonal * columns, self.places, block).ravel()

    def squared_norm(self, vector: Array) -> Array:
        """v . P v, as a sum of squares where P has a factor."""
        if self.basis is None:
            return abs(dot(vector, self(vector)))
        columns, diagonal = self._columns(vector)
        if self.places is None:
            return (dot(self.basis.T, columns) ** 2).sum()
        rest = put(namespace(vector).sqrt(diagonal) * columns, self.places, 0)
        return (dot(self.basis.T, columns[self.places]) ** 2).sum() + (rest**2).sum()
