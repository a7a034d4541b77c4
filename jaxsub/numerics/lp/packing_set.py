"""The set `A z <= room`, `0 <= z <= width` with `A >= 0`, on which all LP and QP code works."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.numerics.accuracy import quotient
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.matrices.operators import Operator
from jaxsub.numerics.rounding import accurate_dot


class Solution(NamedTuple):
    """A point of the set, an upper bound on the linear maximum, and whether they are close."""

    z: Array
    bound: Array
    converged: Array


class PackingSet(NamedTuple):
    """A packing set in which no coordinate alone can break a row.

    Attributes:
        A: The non-negative rows.
        room: Their right-hand sides, which are finite and non-negative.
        width: The upper bound of each coordinate.
    """

    A: Operator
    room: Array
    width: Array

    @classmethod
    def tightened(cls, A: Operator, room: Array, width: Array) -> "PackingSet":
        """Tighten `width` by the rows, and replace an infinite `room` by one that is never used."""
        width = jnp.minimum(width, headroom(A, room))
        return cls(A, jnp.minimum(room, 2 * A.dot(width)), width)

    def pull_inside(self, z: Array) -> Array:
        """Scale each coordinate down by the worst overload among its rows."""
        z = jnp.clip(z, 0, self.width)
        overload = ratio(self.A.load(z), self.room)
        return z / jnp.maximum(worst_row(self.A, overload), 1)

    def dual_bound(self, c: Array, y: Array) -> Array:
        """Return the bound on `max c'z` that weak duality gives for any multipliers `y >= 0`."""
        shortfalls = jnp.maximum(c - self.A.transposed_dot(y), 0)
        return accurate_dot(self.room, y) + accurate_dot(self.width, shortfalls)


def headroom(A: Operator, room: Array) -> Array:
    """Return how far each coordinate can increase, alone, before a row's `room` is used up."""
    # A true division, so that a room of 7 lets a coordinate reach 7, where a function may jump.
    return -A.column_peak(room, lambda entry, room: -quotient(room, entry))


def worst_row(A: Operator, amounts: Array) -> Array:
    """Return for each coordinate the largest of the `amounts` of its rows, and at least 0."""
    return jnp.maximum(A.column_peak(amounts, lambda _, amount: amount), 0)
