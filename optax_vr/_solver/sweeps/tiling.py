"""Cuts a grid of settings by seeds into rounds that fit the devices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array


class Tiling(NamedTuple):
    """A group is some settings of one seed, which share its minibatches.

    The last groups and lanes are padded with repeats, so that all rounds have one shape.
    """

    step_index: np.ndarray  # [round, group, lane]
    seed_index: np.ndarray  # [round, group]
    place: np.ndarray  # [setting, seed]: where that run lies among all lanes of all rounds

    def gather(self, *rounds: Array) -> Array:
        """One leaf with axes (setting, seed), from that leaf of every round."""
        return joined(*rounds)[np.divmod(self.place, self.step_index.shape[-1])]


def joined(*parts: Array) -> Array:
    """Along the groups, and on the host where it can be."""
    if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key) or checks.is_traced(parts):
        return jnp.concatenate(parts)
    return np.concatenate([np.asarray(x) for x in parts])


def tile(steps: int, seeds: int, devices: int, max_lanes: int) -> Tiling:
    """`max_lanes` is per device. Of the widths of a group, takes the one with the least work."""
    up = lambda a, b: -(-a // b)

    def shape(width: int) -> tuple[int, int, int]:
        per_device = up(seeds * up(steps, width), devices)
        rounds = up(per_device, max_lanes // width)
        return rounds, up(per_device, rounds) * devices, width

    work = lambda s: s[0] * s[1] * (s[2] + 1)  # fetching a group's rows costs about one lane
    rounds, groups, width = min(map(shape, range(min(steps, max_lanes), 0, -1)), key=work)
    parts = up(steps, width)
    seed, part = np.divmod(
        np.arange(rounds * groups).reshape(rounds, groups) % (seeds * parts), parts
    )
    step_index = np.minimum(part[..., None] * width + np.arange(width), steps - 1)
    return Tiling(step_index, seed, np.arange(steps)[:, None] + parts * width * np.arange(seeds))
