"""Each method as the plain JAX loop that one would write by hand, to measure the library against.

Minibatches are drawn with replacement ahead of each loop, which is the cheapest way.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def _batch(data: Any, rows: jax.Array) -> Any:
    return jax.tree.map(lambda x: x[rows], data)


def _inner(
    name: str, grad: Callable[..., Any], data: Any, w: Any, g: Any, eta: Any, rows: Any, length: Any
) -> tuple[jax.Array, jax.Array]:
    """Returns the next snapshot and the steps taken."""

    def move(total: Any, v: Any) -> tuple[Any, Any]:
        if name == "diagonal":
            total = total + v * v
            return total, eta * v / jnp.sqrt(total)
        if name == "full":
            total = total + jnp.outer(v, v)
            values, basis = jnp.linalg.eigh(total)
            return total, eta * basis @ (v @ basis / jnp.sqrt(jnp.maximum(values, 1e-8)))
        if name in ("adasvrg", "adaptive", "multistage"):
            total = total + v @ v
            return total, eta / jnp.sqrt(total) * v
        return total, eta * v

    def step(c: dict[str, Any]) -> dict[str, Any]:
        batch, t = _batch(data, rows[c["t"]]), c["t"] + 1
        anchor, anchor_grad = c.get("anchor", (w, g))
        v = grad(c["x"], batch) - grad(anchor, batch) + anchor_grad
        total, change = move(c["total"], v)
        new = c | {"x": c["x"] - change, "total": total, "t": t}
        if name == "sarah":
            new["anchor"] = (c["x"], v)
        if name == "multistage":
            new["sum"] = c["sum"] + c["x"]
        if name == "adaptive":
            new["traces"] = c["traces"].at[t].set(total)
            ratio = total / new["traces"][t // 2] - 1
            new["length"] = jnp.where((t % 2 == 0) & (20 * t >= length) & (ratio >= 0.5), t, length)
        return new

    empty = {"diagonal": jnp.full_like(w, 1e-8), "full": 1e-8 * jnp.eye(w.size)}.get(name, 0.0)
    total, change = move(empty, g)
    c = {"x": w - change, "total": total, "t": 1, "length": length}
    c |= {"sarah": {"anchor": (w, g)}, "multistage": {"sum": w}}.get(name, {})
    if name == "adaptive":
        c["traces"] = jnp.zeros(len(rows) + 1).at[1].set(total)
    c = jax.lax.while_loop(lambda c: c["t"] < c["length"], step, c)
    return (c["sum"] / c["t"] if name == "multistage" else c["x"]), c["t"]


@functools.partial(jax.jit, static_argnums=(0, 1, 4, 5))
def svrg_family(name: str, loss: Any, w: Any, data: Any, b: int, loops: int, eta: Any) -> Any:
    """Returns the last snapshot, the gradient norms and the number of steps."""
    n, grad = len(data[1]), jax.grad(loss)
    m = n // b
    longest = {"adaptive": 10 * m, "loopless_svrg": 6 * m, "multistage": 4 << (loops - 1) // 3}

    def outer(carry: tuple[Any, ...], k: jax.Array) -> tuple[Any, Any]:
        w, old, old_grad, smoothness, steps = carry
        g, key, rate, length = grad(w, data), jax.random.key(k), eta, longest.get(name, m)
        s, y = w - old, g - old_grad
        if name == "adasvrg":
            smoothness = jnp.maximum(smoothness, jnp.linalg.norm(y) / jnp.linalg.norm(s))
            rate = jnp.linalg.norm(g) / (2**0.5 * smoothness)
        if name == "svrg_bb":
            rate = jnp.where(k == 0, eta, s @ s / (m * s @ y))
        rows = jax.random.randint(key, (length, b), 0, n, jnp.int32)
        if name == "loopless_svrg":
            length = jnp.minimum(jax.random.geometric(key, 1 / m), length)
        if name == "multistage":
            length = 4 << k // 3
        new, taken = _inner(name, grad, data, w, g, rate, rows, length)
        return (new, w, g, smoothness, steps + taken), jnp.linalg.norm(g)

    probe = w + 0.01 * jax.random.normal(jax.random.key(0), w.shape)
    carry, norms = jax.lax.scan(outer, (w, probe, grad(probe, data), 0.0, 0), jnp.arange(loops))
    return carry[0], (norms, jnp.linalg.norm(grad(carry[0], data))), carry[-1]


@functools.partial(jax.jit, static_argnums=(0, 1, 4, 5))
def adagrad(tested: bool, loss: Any, w: Any, data: Any, b: int, loops: int) -> Any:
    """AdaGrad with the Armijo search; if `tested`, with the hybrid's ratio too."""
    n = len(data[1])

    def step(carry: tuple[Any, ...], rows: jax.Array) -> tuple[Any, None]:
        x, total, eta, t, traces, ratio = carry
        batch = _batch(data, rows)
        value, g = jax.value_and_grad(loss)(x, batch)
        slope = g @ g
        fails = lambda eta: loss(x - eta * g, batch) > value - 0.5 * eta * slope
        eta = jax.lax.while_loop(fails, lambda eta: 0.7 * eta, eta * 2 ** (b / n))
        total, t = total + slope, t + 1
        if tested:
            traces = traces.at[t].set(total)
            ratio = jnp.maximum(ratio, jnp.where(t % 2 == 0, total / traces[t // 2] - 1, 0))
        return (x - eta / jnp.sqrt(total) * g, total, eta, t, traces, ratio), None

    def epoch(carry: tuple[Any, ...], k: jax.Array) -> tuple[Any, Any]:
        rows = jax.random.randint(jax.random.key(k), (n // b, b), 0, n, jnp.int32)
        carry = jax.lax.scan(step, carry, rows)[0]
        return carry, jnp.linalg.norm(jax.grad(loss)(carry[0], data))

    start = (w, 0.0, 1000.0, 0, jnp.zeros(loops * (n // b) + 1), 0.0)
    carry, norms = jax.lax.scan(epoch, start, jnp.arange(loops))
    return carry[0], (norms, carry[-1]), carry[3]


def adasvrg(loss: Any, b: int, loops: int, w: Any, data: Any, eta: Any, key: jax.Array) -> Any:
    """AdaSVRG with a given step size and key, over both of which it can be mapped."""
    n, grad = len(data[1]), jax.grad(loss)

    def outer(w: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        rows = jax.random.randint(key, (n // b, b), 0, n, jnp.int32)
        return _inner("adasvrg", grad, data, w, grad(w, data), eta, rows, n // b)[0], None

    return jax.lax.scan(outer, w, jax.random.split(key, loops))[0]
