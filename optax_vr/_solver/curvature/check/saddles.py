"""Whether a stationary point is a local minimum, and a lower point nearby if it is not.

This is asked only if some rows show a negative curvature, if groups of rows cannot speak for all of
them, or if a parameter is *dead*: no row has a slope or a curvature in it.
"""

import numpy as np

from optax_vr._solver.curvature.check.local_model import Model
from optax_vr._solver.curvature.check.probes import Finding, probed
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.utils import draws
from optax_vr._solver.utils.algebra import inverse_root, lengths
from optax_vr._src.utils import arrays, control, random
from optax_vr._src.utils.arrays import divide, dot, finite, namespace, put, where
from optax_vr._src.utils.types import Array, Flag

_LANCZOS_STEPS = 40
_SIZES, _SHRINK = 12, 4.0  # of the probes along one line, and the ratio of each to the next
# Probes of dead parameters; and fewer beyond so many rows times parameters, unless some are zero.
_DEAD_PROBES, _FEW_PROBES, _CHEAP = 32, 2, 2**22
# A direction is flat if doubling the parameters along it costs less than this, in dispersions.
# Where rounding is over the second number, that cannot be told.
_FLAT, _UNCLEAR = 1e-7, 1e-2
# A negative curvature of this share of the largest rules out a minimum, even if no probe is lower.
_CLEAR = 1e-3


def _with_units_for_the_dead(model: Model, x: Array) -> Model:
    """Theirs come from rounding, and are so long that it would pass for curvature."""
    xp = namespace(x)
    share = where(model.dead, xp.minimum(divide(xp.maximum(abs(x), 1), model.lengths), 1), 1)
    hessian = lambda v: share * model.hessian(share * v)
    return model._replace(hessian=hessian, lengths=share * model.lengths)


def _ritz(model: Model, x: Array, key: Array) -> tuple[Array, Array]:
    """Lanczos's estimates of the Hessian's eigenvalues, with their vectors as rows."""
    xp, steps = namespace(x), min(len(x), _LANCZOS_STEPS)

    def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, bent, last = carry
        # A little noise gives a new vector where the Krylov space has run out.
        new = divide(last, lengths(last)) + 1e-6 * draws.normal(
            random.fold(key, i), len(x), x.dtype
        )
        for _ in range(2):
            new = new - dot(dot(basis, new), basis)
            new = divide(new, lengths(new))
        product = finite(model.hessian(new))
        return put(basis, i, new), put(bent, i, product), product

    # Half of the first vector lies in the suspect parameters, which may be few among many.
    noise = draws.normal(random.fold(key, steps), len(x), x.dtype)
    suspects = where(model.suspects, noise, 0)
    first = divide(noise, lengths(noise)) + divide(suspects, lengths(suspects))
    basis, bent = xp.zeros((2, steps, len(x)), x.dtype)
    basis, bent, _ = control.repeat(lambda _: True, step, (basis, bent, first), stop=steps)
    values, vectors = arrays.factored(xp.linalg.eigh, (dot(basis, bent.T) + dot(bent, basis.T)) / 2)
    return values, dot(vectors.T, basis)


def _size(i: Array, like: Array) -> Array:
    return _SHRINK ** (1 - (i % _SIZES).astype(like.dtype))


def _along_least_curvature(
    kernels: Kernels, model: Model, old: Finding, values: Array, vectors: Array
) -> Finding:
    """Probes both ways, from where that curvature alone would gain more than there is."""
    x, xp = old.point.params, namespace(values)
    direction = vectors[0] * model.lengths
    room = xp.maximum(where(x == 0, 1, abs(x)), model.lengths)
    needed = xp.sqrt(1 + model.level) * inverse_root(values[0], np.inf)
    # Parameters that are zero but for rounding leave no room in which a clear curvature could show.
    least = where(values[0] < -(model.eps**0.5) * abs(values).max(), model.eps**0.25 * needed, 0)
    direction = direction * xp.clip(divide(1, (abs(direction) / room).max()), least, needed)
    place = lambda i: x + where(i % 2 == 0, direction, -direction) * _size(i // 2, x)
    count = where(values[0] < -model.eps * abs(values).max(), np.int32(2 * _SIZES), np.int32(0))
    return probed(kernels, model, old._replace(passes=old.passes + len(values)), place, count)


def _among_the_dead(kernels: Kernels, model: Model, old: Finding, key: Array) -> Finding:
    """Random moves leave a start of zeros. Roots lead back from where slopes have faded."""
    x, xp = old.point.params, namespace(old.point.params)

    def place(i: Array) -> Array:
        noise = draws.normal(random.fold(key, i), len(x), x.dtype)
        added = x + _size(i // 2, x) * noise * where(x == 0, 1, x)
        scaled = xp.sign(x) * abs(x) ** (0.6 ** (i // 2).astype(x.dtype)) * xp.exp(noise)
        return where(model.dead, where((i % 2 == 0) | (x == 0), added, scaled), x)

    cheap = kernels.sizes.rows * len(x) <= _CHEAP
    count = where((model.dead & (x == 0)).any() | cheap, np.int32(_DEAD_PROBES), _FEW_PROBES)
    count = where(model.dead.any(), count, 0)
    return probed(kernels, model, old, place, count)


def _is_degenerate(
    kernels: Kernels, model: Model, found: Finding, values: Array, vectors: Array, key: Array
) -> Flag:
    """Whether there are more flat directions than at random points, nearby or nearer to 1.

    Those of a symmetry, such as a factorisation's scale, are there at every point. Others show that
    components of a mixture have merged, or that the parameters are on their way to infinity.
    """
    x = found.point.params
    scale = np.maximum(abs(x), model.lengths)
    stretched = vectors * divide(scale, model.lengths)
    values = np.linalg.eigvalsh(finite((stretched.T * values) @ stretched))
    rounding = 8 * model.eps * values[-1]
    # A negative curvature that leads nowhere lower shows how large the errors are.
    flat = int(np.sum(values <= max(_FLAT, rounding, -values[0]))) if rounding < _UNCLEAR else 0
    # The check calls a parameter dead if the loss has no curvature in it. If the loss was convex
    # along such parameters further out, they are no sign of a plateau. The coefficient of a level
    # whose counts are all zero is an example: it tends to minus infinity, as it should.
    flat -= int(model.dead.sum() * found.changed)

    def symmetries(power: float) -> int:
        noise = draws.normal(random.fold(key, int(4 * power)), len(x), x.dtype) / 10
        there = kernels.evaluate(np.sign(x) * abs(x) ** power + noise * scale**power)
        grads = finite(kernels.sketch(there, key, kernels.sizes).grads)  # type: ignore[union-attr]
        singular = np.linalg.svd(divide(grads, lengths(grads)[None]), compute_uv=False)
        return len(x) - int(np.sum(singular > 1e3 * model.eps))

    return flat > 0 and any(symmetries(power) < flat for power in (1, 0.25, 0))


def examine(kernels: Kernels, model: Model, found: Finding, key: Array) -> tuple[Finding, Flag]:
    """With it comes whether the point is on a plateau, or degenerate, and so proves nothing."""
    x, found = found.point.params, _among_the_dead(kernels, model, found, key)
    plateau = found.changed & found.concave | model.dead.all() & model.uneven

    def by_curvature(old: tuple[Finding, Flag]) -> tuple[Finding, Flag]:
        sane = _with_units_for_the_dead(model, x)
        values, vectors = _ritz(sane, x, key)
        found = _along_least_curvature(kernels, sane, old[0], values, vectors)
        doubt = old[1] | (values[0] < -_CLEAR * values[-1])
        whole = namespace(x) is np and len(values) == len(x) and not kernels.constrained
        if whole and model.indefinite and not (found.lower or doubt):
            return found, np.bool_(_is_degenerate(kernels, sane, old[0], values, vectors, key))
        return found, doubt

    return control.when(
        (model.indefinite | model.unproved) & ~found.lower, by_curvature, (found, plateau)
    )
