"""Names the Optax transforms in an optimizer, which its state alone does not tell apart."""

import dataclasses
import types
import warnings
from collections.abc import Iterator

import jax
import optax

_TRANSPARENT = ("chain", "with_extra_args_support", "identity")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recipe:
    """Step sizes and schedules are no part of it: a resumed run may change them."""

    parts: tuple[str, ...] = ()
    optax_version: str = optax.__version__

    def misfit(self, saved: "Recipe | None") -> str | None:
        if saved is None or saved.parts == self.parts:
            return None
        old, new = (", ".join(recipe.parts) or "no Optax transform" for recipe in (saved, self))
        reason = f"it was made by another optimizer ({old}, not {new})"
        if saved.optax_version == self.optax_version:
            return reason
        warnings.warn(f"resuming although {reason}: Optax may have renamed them", stacklevel=5)
        return None


def _names(x: object, seen: set[int]) -> Iterator[str]:
    """Only reads closures. Optax makes each transform a function inside its factory."""
    if isinstance(x, dict | list | tuple):
        for item in x.values() if isinstance(x, dict) else x:
            yield from _names(item, seen)
    if not isinstance(x, types.FunctionType) or id(x) in seen:
        return
    seen.add(id(x))
    home, factory = x.__module__ or "", x.__qualname__.partition(".")[0]
    if not home.startswith("optax.") or (
        home.startswith("optax.schedules") and "inject" not in home
    ):
        return
    if factory not in _TRANSPARENT and not x.__name__.startswith(("init", "_")):
        yield factory
    for name, cell in zip(x.__code__.co_freevars, x.__closure__ or ()):
        try:
            value = cell.cell_contents
        except ValueError:  # a variable that was never bound
            continue
        yield from [name] if name == "nesterov" and value else _names(value, seen)


def recipe_of(method: optax.GradientTransformation) -> Recipe:
    return Recipe(tuple(_names(method.update, set())))
