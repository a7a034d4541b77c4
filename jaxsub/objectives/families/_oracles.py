"""Searches along a coordinate that need no grid, since the shape of the gain is known."""

import jax
import jax.numpy as jnp

from jaxsub.numerics.line_search import Best
from jaxsub.objectives.coordinates import Cache, Coordinate
from jaxsub.objectives.protocol import Objective


def best_if_monotone(f: Objective, cache: Cache, at: Coordinate) -> Best:
    """Maximise a non-decreasing gain."""
    gain = f.gain(cache, at, at.upper)
    return Best(at.upper, gain, jnp.zeros_like(gain))


def best_if_convex(f: Objective, cache: Cache, at: Coordinate) -> Best:
    """Maximise a gain that peaks at an end of the interval. Ties go to `lower`."""
    low, high = jax.vmap(lambda z: f.gain(cache, at, z))(jnp.stack([at.lower, at.upper]))
    z = jnp.where(high > low, at.upper, at.lower)
    return Best(z, jnp.maximum(low, high), jnp.zeros_like(low))
