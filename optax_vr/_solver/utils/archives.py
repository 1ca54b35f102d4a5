"""Results as NumPy archives without pickle. The entry `about` is JSON, and names the format."""

import contextlib
import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.utils.types import PathLike, Tree

_DAMAGE = (KeyError, IndexError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)


class Format(NamedTuple):
    name: str
    version: int  # This one is written. All from 1 up to it are read.
    in_words: str


def write(path: PathLike, kind: Format, about: Tree, arrays: Mapping[str, Tree]) -> None:
    """The file takes the place of an old one only once it is whole."""
    text = json.dumps({"format": kind.name, "version": kind.version} | about)
    target = Path(path).expanduser().resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        with open(temporary, "wb") as file:
            np.savez_compressed(file, about=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _children(node: Tree) -> dict[str, Tree]:
    """Those of a pytree's node, by their names."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


def _encoded(node: Tree, arrays: dict[str, np.ndarray]) -> Tree:
    """As JSON, in which each node is a dict with one key for its kind. It adds to `arrays`."""
    if isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
        node = jax.random.key_data(node)
    if isinstance(node, np.ndarray | np.generic | jax.Array) and node.dtype != object:
        name, array = str(len(arrays)), np.asarray(node)
        arrays[name] = array
        # NumPy stores a type that is not its own, such as bfloat16, as raw bytes.
        return {"array": [name, array.dtype.name if array.dtype.isbuiltin == 2 else None]}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encoded(x, arrays) for x in node]}
    if callable(node) and not any(hasattr(x, "shape") for x in jax.tree.leaves(node)):
        return name_of(node)
    if type(node) is not dict and not jax.tree_util.is_tree_node(type(node)):
        return str(node)
    pairs = node if type(node) is dict else _children(node)
    return {"dict": [[_encoded(x, arrays) for x in pair] for pair in pairs.items()]}


def name_of(value: object) -> str:
    return str(getattr(value, "__name__", value))


def write_tree(path: PathLike, kind: Format, tree: Tree) -> None:
    arrays: dict[str, np.ndarray] = {}
    write(path, kind, {"tree": _encoded(tree, arrays)}, arrays)


def shaped_like(stored: Tree, like: Tree) -> Tree:
    """What `Archive.tree` gave, with the kinds of node that `like` has."""
    children, structure = jax.tree.flatten(like, is_leaf=lambda child: child is not like)
    if like is None or not jax.tree_util.is_tree_node(type(like)):
        return stored
    if (
        type(like) in (list, tuple, dict)
        and type(stored) is type(like)
        and len(stored) == len(like)
    ):
        own = [stored[key] for key in (sorted(like) if type(like) is dict else range(len(like)))]
    elif isinstance(stored, dict) and stored.keys() == _children(like).keys():
        own = [stored[name] for name in _children(like)]
    else:
        raise ValueError(f"like has a {type(like).__name__} that the stored parameters do not fit")
    return jax.tree.unflatten(structure, map(shaped_like, own, children))


@dataclasses.dataclass(frozen=True)
class Archive:
    about: dict[str, Tree]
    arrays: Mapping[str, np.ndarray]

    def tree(self) -> Tree:
        return self._decoded(self.about["tree"])

    def _decoded(self, node: Tree) -> Tree:
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "array":
            array = self.arrays[content[0]]
            return (array if content[1] is None else array.view(jnp.dtype(content[1])))[()]
        if kind == "dict":
            return {self._decoded(key): self._decoded(value) for key, value in content}
        return {"list": list, "tuple": tuple}[kind](map(self._decoded, content))


@contextlib.contextmanager
def reading(path: PathLike, kind: Format) -> Iterator[Archive]:
    """Whatever is found missing or malformed inside the block is reported as damage."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            about = json.loads(str(arrays["about"]))
            name, version = about["format"], about["version"]
            if name == kind.name and 1 <= version <= kind.version:
                yield Archive(about, arrays)
                return
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or not {kind.in_words} ({error})") from error
    if name != kind.name:
        raise ValueError(f"{path} is not {kind.in_words}; it has the format {name!r}")
    raise ValueError(
        f"{path} has format {name!r} version {version}, and this release reads up to version "
        f"{kind.version}; upgrade optax_vr"
    )
