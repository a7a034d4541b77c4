"""The part of an objective's protocol that moves one coordinate at a time."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsub._jax.pytree import implements
from jaxsub._jax.types import Flag, PyTree
from jaxsub.numerics.line_search import Best, grid_search, parabola_gain, parabola_search
from jaxsub.numerics.matrices.rows import Pack
from jaxsub.numerics.rounding import eps
from jaxsub.objectives.hooks import Core

Cache: TypeAlias = PyTree
"""Whatever an objective keeps to make its coordinate oracle cheap."""


class Coordinate(NamedTuple):
    """The coordinate that an oracle is asked about.

    Attributes:
        i: Its index.
        current: Its value at the point for which the cache stands.
        lower: The least value that `best` may return.
        upper: The largest value that `best` may return.
        concave: Whether the objective is known to be concave along it.
        pack: `None`, unless the objective offers packs. The other fields are then vectors.
    """

    i: Array
    current: Array
    lower: Array
    upper: Array
    concave: Flag = False
    pack: Pack | None = None


class CoordinateOracle(Core):
    """A function's gains along single coordinates. The defaults evaluate the full function."""

    def cache(self, x: Array) -> Cache:
        """Return a pytree of whatever makes the other oracle methods cheap at `x`."""
        return x, self(x)

    def gain(self, cache: Cache, at: Coordinate, z: Array) -> Array:
        """Return how much the value rises when the coordinate moves from `at.current` to `z`."""
        if (derivatives := self.parabola(cache, at)) is not None:
            return parabola_gain(*derivatives, z - at.current)
        x, value = cache
        return self(_moved(x, at.i, z)) - value

    def best(self, cache: Cache, at: Coordinate) -> Best:
        """Maximise the gain from `at.lower` to `at.upper`.

        The default search assumes neither concavity nor continuity, and tries both ends.
        """
        if implements(self, "cache"):
            return self._search(cache, at)
        # The default gains are differences of rounded values.
        return self._search(cache, at, eps(at.lower) / 4 * jnp.nan_to_num(abs(cache[1]), posinf=0))

    def update(self, cache: Cache, at: Coordinate, z: Array) -> Cache:
        """Return the cache after the coordinate has moved from `at.current` to `z`."""
        return self.cache(_moved(cache[0], at.i, z))

    def parabola(self, cache: Cache, at: Coordinate) -> tuple[Array, Array] | None:
        """Return the first and second derivative along the coordinate, if the second is constant.

        This gives exact `gain` and `best` methods, also to sums of such objectives.
        """
        return None

    def commuting_packs(self) -> Pack | None:
        """Return groups of coordinates that the oracle can handle at once, since they commute."""
        return None

    def for_raising(self) -> Any:
        """Return the same function, with an oracle that need only support moves upwards."""
        return self

    def _search(self, cache: Cache, at: Coordinate, noise: Array | float = 0) -> Best:
        if (derivatives := self.parabola(cache, at)) is not None:
            return parabola_search(*derivatives, at.current, at.lower, at.upper)
        gain = functools.partial(self.gain, cache, at)
        return grid_search(gain, at.lower, at.upper, at.concave, noise=noise)

    def _mixed_derivatives(self, i: Array) -> Array | None:
        """Return the mixed second derivatives among the coordinates `i`, if they are constant.

        `parabola` and `update` must then accept a vector of coordinates too.
        """
        return None


def _moved(x: PyTree, i: Array, z: Array) -> PyTree:
    """Set coordinate `i` of a point of any shape."""
    if isinstance(x, Array) and x.ndim == 1:
        return x.at[i].set(z)
    flat, restore = ravel_pytree(x)
    return restore(flat.at[i].set(z))
