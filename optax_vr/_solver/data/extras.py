"""A loss that takes more than the parameters and a batch, or returns more than its value."""

import warnings
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.data import rows
from optax_vr._src.utils import arrays, checks
from optax_vr._src.utils.types import Tree

Loss = Callable[..., Tree]
Aux = Callable[[Tree], Tree]  # of a batch


def _is_number(x: object) -> bool:
    numeric = isinstance(x, np.ndarray | np.generic) and x.dtype.kind not in "OSUMm"
    return numeric or (isinstance(x, jax.Array | int | float) and not isinstance(x, bool))


def check_args(args: tuple[Tree, ...]) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(l2,), got a {type(args).__name__}")


def with_numbers(loss: Loss, args: tuple[Tree, ...]) -> tuple[Loss, tuple[Tree, ...]]:
    """The numbers in `args`, and the loss as a function of those. Flags and names are bound."""
    if not args:
        return loss, ()
    leaves, structure = jax.tree.flatten(tuple(args))
    places = [i for i, x in enumerate(leaves) if _is_number(x)]
    fixed = [None if i in places else x for i, x in enumerate(leaves)]

    def bound(params: Tree, batch: Tree, *numbers: Tree) -> Tree:
        given = dict(zip(places, numbers))
        return loss(
            params, batch, *jax.tree.unflatten(structure, [given.get(*x) for x in enumerate(fixed)])
        )

    array = lambda x: x if isinstance(x, jax.Array | float) else np.asarray(x)
    return bound, tuple(array(leaves[i]) for i in places)


def aux_of(loss: Loss, params: Tree, args: tuple[Tree, ...]) -> Aux:
    def aux(batch: Tree) -> Tree:
        with arrays.full_precision():
            return loss(jax.tree.map(jnp.asarray, params), batch, *args)[1]

    return aux


def _mean(parts: list[np.ndarray], sizes: list[int]) -> np.ndarray:
    if all(np.array_equal(x, parts[0]) for x in parts):
        return parts[0]
    mean = np.average(np.array(parts, np.float64), axis=0, weights=sizes)
    return mean.astype(parts[0].dtype if jnp.issubdtype(parts[0].dtype, jnp.floating) else float)


def _is_mean(whole: np.ndarray, halves: list[np.ndarray], sizes: list[int]) -> bool:
    if any(x.shape != whole.shape for x in halves):
        return False
    floating = jnp.issubdtype(whole.dtype, jnp.floating)
    margin = (float(jnp.finfo(whole.dtype).eps) if floating else 0) ** 0.5 * np.max(np.abs(halves))
    return bool(np.allclose(_mean(halves, sizes), whole, rtol=1e-12, atol=margin, equal_nan=True))


def over_chunks(aux: Aux, chunks: Iterable[Tree]) -> Tree:
    """Joins what has an entry per row, and averages the rest. A chunk's halves tell which it is."""
    sizes, found, by_row, mean = [], [], np.array(True), np.array(True)
    leaves = lambda tree: list(map(np.asarray, jax.tree.leaves(tree)))
    for chunk in chunks:
        chunk = jax.tree.map(rows.to_device, chunk)
        size, whole = rows.count(chunk), aux(chunk)
        sizes.append(size)
        found.append(leaves(whole))
        by_row = by_row & np.array([x.shape[:1] == (size,) for x in found[-1]], bool)
        if size > 1:
            cut = [size // 2, size - size // 2]
            halves = [leaves(aux(rows.window(chunk, *x))) for x in ((0, cut[0]), cut)]
            by_row = by_row & np.array([x.shape[:1] == (cut[0],) for x in halves[0]], bool)
            mean = mean & np.array([_is_mean(x, y, cut) for x, *y in zip(found[-1], *halves)], bool)

    def joined(path: Tree, parts: list[np.ndarray], by_row: bool, mean: bool) -> np.ndarray:
        if by_row or len(parts) == 1:
            return np.concatenate(parts) if by_row else parts[0]
        if mean:
            return _mean(parts, sizes)
        warnings.warn(
            f"aux{jax.tree_util.keystr(path)} is NaN: these rows come in chunks, and it is "
            "neither a mean over them nor an array with an entry for each",
            stacklevel=5,
        )
        return np.full(parts[0].shape, np.nan)

    pairs, structure = jax.tree.flatten_with_path(whole)
    kinds = zip(pairs, zip(*found), by_row, np.broadcast_to(mean, by_row.shape))
    return jax.tree.unflatten(
        structure, [joined(path, list(x), *kind) for (path, _), x, *kind in kinds]
    )


def over_lanes(aux: Callable[[Tree], Tree], params: Tree, shape: tuple[int, ...]) -> Tree:
    """`aux(params)` for each lane of a sweep in turn, so that one lane's memory is enough."""
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :]), params)
    found = jax.lax.map(aux, flat)
    found = found if checks.is_traced(found) else jax.device_get(found)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)
