"""JAX's common primitives in NumPy. A rule makes an equation into a function of its operands."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
import scipy.special
from jax.extend.core import JaxprEqn, Var
from jax.lax import GatherScatterMode

Operation = Callable[..., np.ndarray]
Shape = tuple[int, ...]


class Unsupported(Exception):
    """XLA must run this."""


def _aval(atom: object) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, cast(Var, atom).aval)


def _result(eqn: JaxprEqn) -> jax.core.ShapedArray:
    return _aval(eqn.outvars[0])


def _same(x: np.ndarray) -> np.ndarray:
    return x


def _on_unsigned(function: Operation) -> Callable[[JaxprEqn], Operation]:
    def rule(eqn: JaxprEqn) -> Operation:
        if _result(eqn).dtype.kind != "u":
            raise Unsupported
        return function

    return rule


def _divide(eqn: JaxprEqn) -> Operation:
    """Integers are rounded towards zero."""
    kind = _result(eqn).dtype.kind
    return {"f": np.divide, "u": np.floor_divide}.get(kind, lambda a, b: (a - np.fmod(a, b)) // b)


def _convert(eqn: JaxprEqn) -> Operation:
    dtype = _result(eqn).dtype
    if dtype.kind in "iu" and _aval(eqn.invars[0]).dtype.kind == "f":
        raise Unsupported  # the two differ out of range
    return lambda x: x.astype(dtype, copy=False)


def _select(eqn: JaxprEqn) -> Operation:
    if _aval(eqn.invars[0]).dtype != bool:
        raise Unsupported
    return lambda chosen, no, yes: cast(np.ndarray, np.where(chosen, yes, no))


def _broadcast(eqn: JaxprEqn) -> Operation:
    shape, own = _result(eqn).shape, _aval(eqn.invars[0]).shape
    sizes = dict(zip(eqn.params["broadcast_dimensions"], own))
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if padded == shape:
        return lambda x: x.reshape(shape)
    return lambda x: np.broadcast_to(x.reshape(padded), shape)


def _reshape(eqn: JaxprEqn) -> Operation:
    shape, order = _result(eqn).shape, eqn.params.get("dimensions")
    if eqn.primitive.name == "reshape" and order is not None:
        return lambda x: x.transpose(order).reshape(shape)
    return lambda x: x.reshape(shape)


def _slice(eqn: JaxprEqn) -> Operation:
    first, last = eqn.params["start_indices"], eqn.params["limit_indices"]
    index = tuple(map(slice, first, last, eqn.params["strides"] or [1] * len(first)))
    return lambda x: x[index]


def _window(starts: Sequence[np.ndarray], sizes: Shape, shape: Shape) -> tuple[slice, ...]:
    first = [min(max(int(at), 0), whole - size) for at, size, whole in zip(starts, sizes, shape)]
    return tuple(slice(at, at + size) for at, size in zip(first, sizes))


def _updated(x: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    (x := np.array(x))[_window(starts, part.shape, x.shape)] = part
    return x


def _pad(eqn: JaxprEqn) -> Operation:
    """Negative widths cut entries off."""
    low, high, gap = np.array(eqn.params["padding_config"], int).reshape(-1, 3).T
    shape, before, after = _result(eqn).shape, np.maximum(-low, 0), np.maximum(-high, 0)
    uncut = tuple(map(int, before + shape + after))
    inner = tuple(map(slice, low + before, uncut - (high + after), 1 + gap))
    kept = tuple(map(slice, before, before + shape))

    def pad(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        (found := np.full(uncut, value))[inner] = x
        return found[kept]

    return pad


def _iota(eqn: JaxprEqn) -> Operation:
    result = _result(eqn)
    return lambda: np.indices(result.shape, result.dtype)[eqn.params["dimension"]]


def _sum(eqn: JaxprEqn) -> Operation:
    axes, shape, dtype = tuple(eqn.params["axes"]), _aval(eqn.invars[0]).shape, _result(eqn).dtype
    if axes == (len(shape) - 1,) and len(shape) > 1 and shape[-1] <= 16 and dtype.kind == "f":
        return functools.partial(np.einsum, "...i->...")  # NumPy's sum is slow on a short axis
    return functools.partial(np.add.reduce, axis=axes, dtype=dtype)


def _reduction(how: np.ufunc, first: object) -> Callable[[JaxprEqn], Operation]:
    def rule(eqn: JaxprEqn) -> Operation:
        if _result(eqn).dtype.kind != np.asarray(first).dtype.kind:
            raise Unsupported
        return functools.partial(how.reduce, axis=tuple(eqn.params["axes"]), initial=first)

    return rule


def _dot(eqn: JaxprEqn) -> Operation:
    (summed, batch), result = eqn.params["dimension_numbers"], _result(eqn)

    def as_matrices(side: int) -> Operation:
        shape, first = _aval(eqn.invars[side]).shape, list(batch[side])
        own = [axis for axis in range(len(shape)) if axis not in (*first, *summed[side])]
        groups = (own, summed[0]) if side == 0 else (summed[1], own)
        order = (*first, *groups[0], *groups[1])
        sizes = [*(shape[k] for k in first), *(math.prod(shape[k] for k in x) for x in groups)]
        packed = lambda x: x if x.flags.forc else np.ascontiguousarray(x)  # as BLAS needs it
        return lambda x: packed(x).transpose(order).reshape(sizes).astype(result.dtype, copy=False)

    left, right, product = as_matrices(0), as_matrices(1), np.matmul if summed[0] else np.multiply
    return lambda a, b: product(left(a), right(b)).reshape(result.shape)


def _places(eqn: JaxprEqn, shape: Shape) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Of a gather's results or a scatter's updates, in the flat operand; and if they are inside."""
    windows, dropped, mapped, batched, batches = eqn.params["dimension_numbers"]
    whole = _aval(eqn.invars[0]).shape
    spanned = dict(zip((k for k in range(len(whole)) if k not in (*dropped, *batched)), windows))
    others = [axis for axis in range(len(shape)) if axis not in windows]
    axes = spanned | {k: others[axis] for k, axis in zip(batched, batches)}
    strides, grid = (
        [math.prod(whole[k + 1 :]) for k in range(len(whole))],
        np.indices(shape, sparse=True),
    )
    offsets = sum(strides[k] * grid[axis] for k, axis in axes.items())
    limits = np.array([whole[k] - (shape[spanned[k]] if k in spanned else 1) for k in mapped], int)
    steps = np.array([strides[k] for k in mapped], int)
    drops = eqn.params["mode"] != GatherScatterMode.CLIP
    if (limits < 0).any():
        raise Unsupported

    def places(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = np.expand_dims(indices, windows).astype(int)
        clipped = np.minimum(np.maximum(starts, 0), limits)
        inside = (clipped == starts).all(axis=-1) if drops else np.array(True)
        return np.broadcast_to((clipped * steps).sum(axis=-1) + offsets, shape), inside

    return places


def _gather(eqn: JaxprEqn) -> Operation:
    result, whole, numbers = (
        _result(eqn),
        _aval(eqn.invars[0]).shape,
        eqn.params["dimension_numbers"],
    )
    fills = eqn.params["mode"] == GatherScatterMode.FILL_OR_DROP
    trailing = tuple(range(result.ndim - len(whole) + 1, result.ndim))
    by_rows = tuple(numbers) == (trailing, (0,), (0,), (), ())
    if by_rows and not fills and tuple(eqn.params["slice_sizes"][1:]) == whole[1:]:
        return lambda x, indices: x.take(indices[..., 0], axis=0, mode="clip")
    places = _places(eqn, result.shape)

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        at, inside = places(indices)
        fill = np.asarray(eqn.params["fill_value"]).astype(x.dtype) if fills else None
        return x.take(at) if fill is None or inside.all() else np.where(inside, x.take(at), fill)

    return gather


def _scatter_add(eqn: JaxprEqn) -> Operation:
    places = _places(eqn, _aval(eqn.invars[2]).shape)
    if _result(eqn).dtype.kind != "f":
        raise Unsupported

    def add(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        at, inside = places(indices)
        updates = updates if inside.all() else np.where(inside, updates, 0)
        sums = np.bincount(at.ravel(), updates.ravel(), x.size)
        return x + sums.reshape(x.shape).astype(x.dtype, copy=False)

    return add


def _scatter(eqn: JaxprEqn) -> Operation:
    places = _places(eqn, _aval(eqn.invars[2]).shape)

    def write(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        at, inside = np.broadcast_arrays(*places(indices))
        np.put(x := np.array(x), at[inside], updates[inside])
        return x

    return write


_PLAIN: dict[str, Operation] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "exp", "expm1", "log", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("square", "sin", "cos", "tanh", "floor", "add")},
    **{name: getattr(scipy.special, name) for name in ("erf", "erfc", "digamma")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "atan": np.arctan,
    "lgamma": scipy.special.gammaln,
    "logistic": scipy.special.expit,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "pow": lambda x, y: np.power(x, y, dtype=x.dtype),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "stop_gradient": _same,
    "copy": _same,
    "optimization_barrier": _same,
    "dynamic_update_slice": _updated,
}
_RULES: dict[str, Callable[[JaxprEqn], Operation]] = {
    "div": _divide,
    "shift_right_logical": _on_unsigned(np.right_shift),
    "integer_pow": lambda eqn: lambda x: x ** eqn.params["y"],
    "convert_element_type": _convert,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda eqn: lambda x: x.transpose(eqn.params["permutation"]),
    "rev": lambda eqn: lambda x: np.flip(x, eqn.params["dimensions"]),
    "slice": _slice,
    "dynamic_slice": lambda eqn: lambda x, *at: x[_window(at, _result(eqn).shape, x.shape)],
    "pad": _pad,
    "concatenate": lambda eqn: lambda *parts: np.concatenate(parts, eqn.params["dimension"]),
    "stack": lambda eqn: lambda *parts: np.stack(parts, eqn.params["axis"]),
    "iota": _iota,
    "reduce_sum": _sum,
    "reduce_max": _reduction(np.maximum, -np.inf),
    "reduce_min": _reduction(np.minimum, np.inf),
    "reduce_and": _reduction(np.logical_and, True),
    "reduce_or": _reduction(np.logical_or, False),
    "dot_general": _dot,
    "gather": _gather,
    "scatter-add": _scatter_add,
    "scatter": _scatter,
}


def operations(eqn: JaxprEqn) -> list[Operation]:
    """One for each of its results."""
    name = eqn.primitive.name
    dtypes = [getattr(v.aval, "dtype", None) for v in (*eqn.invars, *eqn.outvars)]
    if not all(isinstance(x, np.dtype) and x.kind in "biuf" and x != np.float16 for x in dtypes):
        raise Unsupported
    if name in ("split", "unstack"):
        before, shapes = (slice(None),) * eqn.params["axis"], [_aval(v).shape for v in eqn.outvars]
        ends = np.cumsum([0, *eqn.params.get("sizes", [1] * len(shapes))])
        part = lambda index, shape: lambda x: x[index].reshape(shape)
        return [part((*before, slice(*at)), shape) for *at, shape in zip(ends, ends[1:], shapes)]
    if (name not in _PLAIN and name not in _RULES) or len(eqn.outvars) > 1:
        raise Unsupported(name)
    return [_PLAIN[name] if name in _PLAIN else _RULES[name](eqn)]
