"""What sensor energy and the extension of facility location share: the first success counts."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax import loops
from jaxsub._jax.types import Flag
from jaxsub.numerics.arrays import take
from jaxsub.objectives.families._segment_trees import Layout, SegmentTrees


class FirstSuccess(SegmentTrees):
    """Each entry succeeds by chance, and each column earns the value of its best success.

    A column's entries are sorted by decreasing value. The gap from each to the next is earned if
    any entry so far has succeeded. The record of a run of entries is the chance that all fail, and
    the part of their gaps that is expected to be lost.

    Attributes:
        gaps: The value of each entry, minus that of the next in its column.
    """

    gaps: Array

    exact_gradients = True

    def requirements(self) -> dict[str, Flag]:
        return {"The first entry of `gaps` is padding, and must stay 0.": ~(self.gaps[0] > 0)}

    @abc.abstractmethod
    def _failure(self, entries: Array, z: Array) -> Array:
        """Return the chance that each entry fails, if its variable is `z`."""

    def _running(self, join: Callable[[Array, Array], Array], identity: int, own: Array) -> Array:
        """Join a number of each entry with those of all before it in its column."""

        # Differences of one long running total would lose small numbers after large ones.
        def double(so_far: Array, shift: Array) -> tuple[Array, None]:
            earlier = jnp.where(self.layout.ranks >= shift, jnp.roll(so_far, shift), identity)
            return join(so_far, earlier), None

        shifts = 2 ** np.arange(max(self.layout.depth, 1), dtype=np.int32)
        return loops.scan(double, own, shifts)[0]

    def _at_stake(self, entries: Array, before: Array, after: Array) -> Array:
        """Return how much more each column earns if its entry succeeds than if it fails."""
        return before[..., 0] * (take(self.gaps, entries) + after[..., 1])

    def _records(self, entries: Array, z: Array) -> Array:
        failure = self._failure(entries, z)
        return jnp.stack([failure, take(self.gaps, entries) * failure], axis=-1)

    def _join(self, first: Array, second: Array) -> Array:
        failure, lost = jnp.unstack(first, axis=-1)
        return jnp.stack([failure * second[..., 0], lost + failure * second[..., 1]], axis=-1)

    def _identity(self) -> Array:
        return jnp.array([[1, 0]], self.gaps.dtype)


def sorted_gaps(layout: Layout, keys: Array, values: Array) -> tuple[Layout, Array]:
    """Sort each column's entries by `keys`, along which `values` decrease. Return their gaps."""
    order = jnp.lexsort((keys, layout.columns.at[0].set(-1)))
    values = take(values, order).at[0].set(0)
    following = jnp.where(jnp.roll(layout.ranks, -1) > 0, jnp.roll(values, -1), 0)
    return layout.reordered(order), values - following
