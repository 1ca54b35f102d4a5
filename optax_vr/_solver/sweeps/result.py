"""What `sweep` returns."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from optax_vr._solver.results.messages import Causes
from optax_vr._solver.results.result import Result, best_index, median, tally
from optax_vr._solver.utils import archives
from optax_vr._src.runner.status import History, Status
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array, PathLike, Tree

if TYPE_CHECKING:
    import pandas

STEP_SIZE, SEED = "step_size", "seed"
LABELS = {"metric": "metric", "loss": "loss", "grad_norm": "gradient norm"}
_MOST_LINES = 40
_FORMAT = archives.Format("optax_vr.sweep", 1, "a saved sweep")
_STORED = (
    "params",
    "status",
    "loss",
    "grad_norm",
    "outer_loops",
    "passes",
    "tol",
    "method",
    "aux",
    "metrics",
    "step_sizes",
)


@dataclasses.dataclass(frozen=True)
class Axes:
    """Their values; or None for the seeds, and for those that the result holds as arrays."""

    values: tuple[tuple[str, tuple[object, ...] | None], ...] = ((STEP_SIZE, None), (SEED, None))
    seeds: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    plain: bool = True  # whether the method's axis was a plain list


def shown(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else archives.name_of(value)


def _place(name: str, values: Sequence[object], wanted: object) -> int:
    """A value may be an array, or hold some."""
    if isinstance(wanted, str) and sum(isinstance(x, str) and x == wanted for x in values) > 1:
        raise ValueError(
            f"several values of the axis {name!r} are named {wanted!r}; index by place"
        )
    for place, value in enumerate(values):
        alike = len({jax.tree.structure(x) for x in (value, wanted)}) == 1
        if alike and jax.tree.all(jax.tree.map(np.array_equal, value, wanted)):
            return place
    raise ValueError(f"{wanted!r} is not on the axis {name!r}, which has {values}")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SweepResult(Result):
    """The outcome of `sweep`: the fields of `Result`, with a leading axis for each of `axes`.

    Index it with an integer or a slice for each axis, or with a dict such as `best()` gives.
    Indexing all axes gives the `Result` of one run. `state` is None if the runs' states differ in
    form.

    Attributes:
      step_sizes: those of a plain list of numbers, in the order given; else None.
    """

    step_sizes: Array
    _axes: Axes = dataclasses.field(default=Axes(), kw_only=True, metadata={"static": True})
    _traced: dict[str, Array] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def axes(self) -> dict[str, Tree]:
        """Each axis's name and values: the loss's, the method's, and then "seed".

        A plain list of step sizes is "step_size". Seeds that were keys are numbered from 0.
        """
        steps, others = self.step_sizes, self._traced | {SEED: list(self._axes.seeds)}
        if np.ndim(steps) == 1 and not checks.is_traced(steps):
            steps = [float(str(x)) for x in np.asarray(steps)]  # float32's 0.1 comes back as 0.1
        others[STEP_SIZE] = others.get(STEP_SIZE, steps)
        return {name: others[name] if x is None else list(x) for name, x in self._axes.values}

    @property
    def _settings(self) -> dict[str, Tree]:
        return {name: x for name, x in self.axes.items() if name != SEED}

    def _by_setting(self, x: Array) -> Array:
        """With one axis for all settings, and then one for the seeds."""
        outer = np.ndim(self.status) - len(self.axes)  # the axes of a `vmap` around the sweep
        seeds = np.shape(self.status)[-1] if SEED in self.axes else 1
        return x.reshape(*x.shape[:outer], -1, seeds, *x.shape[np.ndim(self.status) :])

    def _measure(self, by: str | None) -> tuple[str, Array]:
        by = by or ("grad_norm" if self.metrics is None else "metric")
        checks.option("by", by, LABELS)
        if by == "metric" and self.metrics is None:
            raise ValueError('by="metric" needs a sweep that was given a metric')
        return by, self._metric if by == "metric" else getattr(self, by)

    def _medians(self, by: str | None) -> Array:
        return median(*map(self._by_setting, (self._measure(by)[1], self.failed)))

    def best(self, by: str | None = None) -> Tree:
        """The setting with the least median over the seeds, as a dict from names to values.

        For a plain list of step sizes alone it is the step size. Failed runs count as infinitely
        bad. Gradient norms that meet the tolerance tie, and the fewest passes break a tie. If most
        seeds failed at every setting, it raises `ValueError`; under `jit` or `vmap` it gives NaN.

        Args:
          by: "metric", "loss" or "grad_norm". None is the metric if there is one, and else the
            gradient norm. That of a stochastic optimizer is mostly noise, so use the loss there.
        """
        by, scores = self._measure(by)
        given = (scores, self.failed, self.passes, self.tol)
        index, worked = best_index(*map(self._by_setting, given[: 4 if by == "grad_norm" else 3]))
        xp, settings = checks.array_module(index), self._settings
        first = np.ndim(index)
        places = xp.unravel_index(index, np.shape(self.status)[first:][: len(settings)] or (1,))
        single = xp is np and not first
        if single and not worked:
            what = "step size" if list(settings) == [STEP_SIZE] else "setting"
            raise ValueError(f"no {what} worked ({tally(self.status)}); try smaller step sizes")

        def value(values: Tree, place: Array) -> Tree:
            if single:
                return values[place]
            if isinstance(values, list) and np.asarray(values).dtype.kind not in "iufb":
                if xp is not np:
                    raise TypeError(f"under jit or vmap, best() needs axes of numbers: {values}")
                return np.where(worked, np.array(values, object)[place], np.nan)
            values = xp.broadcast_to(xp.asarray(values), (*place.shape, np.shape(values)[-1]))
            return xp.where(
                worked, xp.take_along_axis(values, place[..., None], -1)[..., 0], np.nan
            )

        found = dict(zip(settings, map(value, settings.values(), places)))
        return found[STEP_SIZE] if self._axes.plain and list(found) == [STEP_SIZE] else found

    def __getitem__(self, index: Tree) -> Result:
        axes = self.axes
        if isinstance(index, Mapping):
            for name in index:
                checks.option("axis", name, axes)
            index = tuple(
                _place(k, x, index[k]) if k in index else slice(None) for k, x in axes.items()
            )
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > len(axes) or not all(
            isinstance(i, slice) or np.shape(i) == () for i in index
        ):
            raise IndexError(f"give an integer or a slice for each of {list(axes)}, got {index}")
        cut = next((k for k, i in enumerate(index) if i is ...), len(index))
        index = [i for i in index if i is not ...]
        index[cut:cut] = [slice(None)] * (len(axes) - len(index))
        place = (*[slice(None)] * (np.ndim(self.status) - len(axes)), *index)
        own = Result(**{x.name: getattr(self, x.name) for x in dataclasses.fields(Result)})
        own = jax.tree.map(lambda x: x[place], own)
        kept = {name: i for name, i in zip(axes, index) if isinstance(i, slice)}
        if not kept:
            known = np.ndim(own.status) == 0 and not checks.is_traced(own.status)
            return dataclasses.replace(own, status=Status(int(own.status))) if known else own
        values = tuple((k, x and x[kept[k]]) for k, x in self._axes.values if k in kept)
        plain = self.step_sizes is not None and STEP_SIZE in kept
        return SweepResult(
            **vars(own),
            step_sizes=self.step_sizes[..., kept[STEP_SIZE]] if plain else None,
            _axes=Axes(values, self._axes.seeds[kept.get(SEED, slice(0))], self._axes.plain),
            _traced={k: x[..., kept[k]] for k, x in self._traced.items() if k in kept},
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each run, with its place on each axis and how it ended (the `plot` extra)."""
        if np.ndim(self.status) != len(self.axes):
            raise ValueError(
                "this result has the axes of a vmap too; take one sweep out of it first"
            )
        places = zip(*itertools.product(*self.axes.values()))
        ends = {"status": [Status(x).name for x in np.ravel(self.status)]}
        fields = ("loss", "grad_norm", "outer_loops", "passes")
        numbers = {"metric": self._metric} | {name: getattr(self, name) for name in fields}
        ends |= {name: np.ravel(x).tolist() for name, x in numbers.items() if x is not None}
        frame = checks.extra("pandas", "plot").DataFrame(dict(zip(self.axes, places)) | ends)
        return cast("pandas.DataFrame", frame)

    def save(self, path: PathLike) -> None:
        """Writes a NumPy archive with no pickle in it. If that fails, an old file stays whole.

        It holds everything but `state`. On an axis, a function is stored as its name, and any other
        object but a number, a string, an array or a tuple, list or dict of them as its `str`.

        Examples:
          >>> import os, tempfile
          >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
          >>> runs = vr.sweep(loss, 0.0, jnp.arange(8.0), vr.svrg, [0.001, 0.3], seeds=2)
          >>> with tempfile.TemporaryDirectory() as folder:
          ...     runs.save(os.path.join(folder, "runs.npz"))
          ...     vr.SweepResult.load(os.path.join(folder, "runs.npz")).best()
          0.3
        """
        if checks.is_traced(self) or np.ndim(self.status) != len(self.axes):
            raise ValueError("only a single sweep can be saved, outside jit and vmap")
        fields = {name: getattr(self, name) for name in _STORED}
        fields |= {"history": self.history._asdict(), "causes": self._causes._asdict()}
        traced = {name: np.asarray(x).tolist() for name, x in self._traced.items()}
        axes = [(name, traced.get(name, x)) for name, x in self._axes.values]
        fields |= {"axes": axes, "seeds": self._axes.seeds, "plain": self._axes.plain}
        archives.write_tree(path, _FORMAT, fields | {"metric": self._metric})

    @classmethod
    def load(cls, path: PathLike, *, like: Tree = None) -> "SweepResult":
        """Reads what `save` wrote. Its arrays are NumPy's, and `state` is None.

        Args:
          path: the file.
          like: any parameters of the same structure. Without it, a node of a class of your own,
            such as a named tuple, comes back as a dict of its children.
        """
        with archives.reading(path, _FORMAT) as archive:
            fields = archive.tree()
            values = tuple((name, x and tuple(x)) for name, x in fields["axes"])
            found = cls(
                **{name: fields[name] for name in _STORED},
                state=None,
                history=History(**fields["history"]),
                _carry=None,
                _metric=fields["metric"],
                _causes=Causes(**fields["causes"]),
                _axes=Axes(values, fields["seeds"], fields["plain"]),
            )
        if like is None:
            return found
        return dataclasses.replace(found, params=archives.shaped_like(found.params, like))

    def _summary(self) -> str:
        if np.ndim(self.status) != len(self.axes):
            return super()._summary()
        measures = [by for by in LABELS if by != "metric" or self.metrics is not None]
        names = ["step size" if name == STEP_SIZE else name for name in self._settings]
        table = [[*names, *(f"median {LABELS[by]}" for by in measures), "status"]]
        ends = zip(*map(self._medians, measures), self._by_setting(self.status))
        for setting, (*medians, status) in zip(itertools.product(*self._settings.values()), ends):
            table.append([*map(shown, setting), *(f"{x:.4g}" for x in medians), tally(status)])
        widths = [max(map(len, column)) for column in zip(*table)][:-1]
        lines = ["  ".join([*map(str.rjust, row, widths), row[-1]]) for row in table]
        if len(lines) > _MOST_LINES + 1:
            lines[_MOST_LINES:] = [f"... and {len(lines) - _MOST_LINES} more; see to_frame()"]
        return "\n".join(lines)
