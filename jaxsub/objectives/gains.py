"""Asking the coordinate oracle about many moves at once."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub.numerics.arrays import take
from jaxsub.objectives.coordinates import Cache, Coordinate
from jaxsub.objectives.protocol import Objective

# How many coordinates' gains are worked out at once. For a plain function each is an evaluation.
_BATCH = 32


def all_gains(
    f: Objective, cache: Cache, x: Array, targets: Array, coordinates: Array | None = None
) -> Array:
    """Return the gain from moving each of the `coordinates`, alone, to each row of `targets`."""

    def along(each: tuple[Array, Array]) -> Array:
        i, values = each
        at = Coordinate(i, take(x, i), values.min(), values.max())
        return jax.vmap(lambda z: f.gain(cache, at, z))(values)

    coordinates = jnp.arange(x.size, dtype=jnp.int32) if coordinates is None else coordinates
    return lax.map(along, (coordinates, targets.T), batch_size=_BATCH).T
