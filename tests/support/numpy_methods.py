"""The algorithms in plain NumPy, read from the paper, on the tests' logistic problem."""

import numpy as np
import scipy.linalg
from problems import L2


def value(w, X, y):
    return np.logaddexp(0, -y * (X @ w)).mean() + L2 / 2 * w @ w


def gradient(w, X, y):
    return -(y / (1 + np.exp(y * (X @ w)))) @ X / len(y) + L2 * w


def inner_loop(
    data,
    w,
    eta,
    m,
    rows,
    *,
    variant=None,
    recursive=False,
    threshold=None,
    project=None,
    delta=1e-8,
):
    """Returns x_1, ..., x_{m+1}. `rows(t)` is the minibatch of step t + 2."""
    X, y = data
    anchor, anchor_grad, xs = w, gradient(w, X, y), [w]
    G, traces = 0 if variant == "scalar" else delta * np.eye(len(w)), [None]
    for t in range(1, (m if threshold is None else 10 * m) + 1):
        x, g = xs[-1], anchor_grad
        if t > 1:
            i = rows(t - 2)
            g = gradient(x, X[i], y[i]) - gradient(anchor, X[i], y[i]) + anchor_grad
        if recursive:
            anchor, anchor_grad = x, g
        if variant is None:
            A = np.eye(len(w))
        elif variant == "scalar":
            G = G + g @ g
            A = np.sqrt(G) * np.eye(len(w))
        else:
            G = G + (np.outer(g, g) if variant == "full" else np.diag(g * g))
            A = scipy.linalg.sqrtm(G).real
        traces.append(np.trace(np.atleast_2d(G)))
        x = x - eta * np.linalg.solve(A, g)
        xs.append(x if project is None else project(x, A / eta))
        tested = threshold is not None and t % 2 == 0 and t >= m / 2
        if tested and (traces[t] - traces[t // 2]) / traces[t // 2] >= threshold:
            break
    return xs


def svrg_family(data, w, step_size, lengths, rows, *, average=False, **options):
    """Returns the snapshots and the loops' lengths. `step_size` sees the snapshots so far."""
    snapshots, taken = [w], []
    for k, m in enumerate(lengths):
        eta = step_size(snapshots)
        xs = inner_loop(data, snapshots[-1], eta, m, lambda t, k=k: rows(k, t), **options)
        snapshots.append(np.mean(xs[:-1], axis=0) if average else xs[-1])
        taken.append(len(xs) - 1)
    return snapshots, taken


def heuristic(data, probe):
    def step_size(snapshots):
        points = [probe, *snapshots]
        grads = [gradient(w, *data) for w in points]
        slopes = np.linalg.norm(np.diff(grads, axis=0), axis=1)
        slopes /= np.linalg.norm(np.diff(points, axis=0), axis=1)
        return np.linalg.norm(grads[-1]) / (np.sqrt(2) * slopes.max())

    return step_size


def barzilai_borwein(data, first, m):
    def step_size(snapshots):
        if len(snapshots) == 1:
            return first
        s = snapshots[-1] - snapshots[-2]
        return s @ s / (m * s @ (gradient(snapshots[-1], *data) - gradient(snapshots[-2], *data)))

    return step_size


def multistage(data, w, eta, stages, loops, rows):
    for i in range(1, stages + 1):
        stage_rows = lambda k, t, i=i: rows((i - 1) * loops + k, t)
        lengths = [2 ** (i + 1)] * loops
        snapshots, _ = svrg_family(
            data, w, lambda _: eta, lengths, stage_rows, average=True, variant="scalar"
        )
        w = np.mean(snapshots[1:], axis=0)
    return w


def adagrad(data, x, m, steps, rows, threshold=None):
    """Returns the last iterate and the number of steps, fewer if the ratio test fires."""
    X, y = data
    eta, G = 1000.0, [0.0]
    for t in range(1, steps + 1):
        i = rows(*divmod(t - 1, m))
        g = gradient(x, X[i], y[i])
        eta *= 2 ** (1 / m)
        while value(x - eta * g, X[i], y[i]) > value(x, X[i], y[i]) - 0.5 * eta * g @ g:
            eta *= 0.7
        G.append(G[-1] + g @ g)
        x = x - eta * g / np.sqrt(G[t])
        tested = threshold is not None and t % 2 == 0 and t >= 2 * m
        if tested and (G[t] - G[t // 2]) / G[t // 2] >= threshold:
            break
    return x, t
