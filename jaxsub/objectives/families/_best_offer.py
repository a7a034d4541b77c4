"""A Lagrangian relaxation for objectives in which each customer takes the best of several offers.

A seller is a variable, such as a facility, and its size is the value of that variable. The excess
of an offer is the amount by which it exceeds a threshold, or 0. For any threshold, the best offer
is at most the threshold plus the sum of the excesses, and this sum is separable. The thresholds are
the Lagrange multipliers of the constraints that each customer takes one offer.
"""

import abc

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub.numerics.arrays import dot, ratio, take
from jaxsub.numerics.matrices.matrix import Dense, Matrix
from jaxsub.numerics.rounding import allowance, offer_error, rounded_up, total
from jaxsub.objectives.relaxation import Feedback, Grid, Relaxation, Table

# Each step adds this fraction of the previous direction, which damps oscillations.
_DEFLECTION = 0.5


class Thresholds(Relaxation):
    """A relaxation whose multipliers are the customers' thresholds and the last step direction."""

    @abc.abstractmethod
    def _sizes(self, grid: Grid) -> Array:
        """Return each seller's size at each level, large enough to make the table a majorant."""

    @abc.abstractmethod
    def _best_offers(self, sizes: Array) -> Array:
        """Return each customer's best offer, given one size for each seller."""

    @abc.abstractmethod
    def _excesses(self, sizes: Array, thresholds: Array) -> Array:
        """Return an upper bound on the total excess of each seller's offers, at each level."""

    @abc.abstractmethod
    def _num_takers(self, sizes: Array, weights: Array, thresholds: Array) -> Array:
        """Return the total weight of the offers that exceed each customer's threshold."""

    @property
    def _floor(self) -> Array | float:
        """The lower bound on the thresholds, as one number or one for each customer.

        It should be the smallest offer that is possible on the box. A lower threshold cannot
        improve the bound. All offers exceed such a threshold, so its large subgradient would also
        shorten the steps of the other thresholds. The default suits offers that are never negative.
        """
        return 0.0

    def start(self, grid: Grid, x: Array) -> tuple[Array, Array]:
        sizes = jax.tree.map(lambda each: each[0], self._sizes(Grid(x[None], x[None])))
        thresholds = self._best_offers(sizes)
        return thresholds, jnp.zeros_like(thresholds)

    def table(self, grid: Grid, multipliers: tuple[Array, Array]) -> Table:
        thresholds = multipliers[0]
        lowered = thresholds - offer_error(thresholds) * abs(thresholds)
        offset = total(rounded_up(thresholds, allowance(thresholds)))
        return Table(offset, self._excesses(self._sizes(grid), lowered))

    def improved(
        self, grid: Grid, multipliers: tuple[Array, Array], feedback: Feedback
    ) -> tuple[Array, Array]:
        """Take a subgradient step. A threshold increases if several chosen offers exceed it."""
        thresholds, last = multipliers
        surplus = self._num_takers(self._sizes(grid), feedback.weights, thresholds) - 1
        surplus = jnp.where((thresholds == self._floor) & (surplus < 0), 0, surplus)
        direction = surplus + _DEFLECTION * last
        step = ratio(feedback.excess, jnp.maximum(dot(direction, direction), 1))
        return jnp.maximum(thresholds + step * direction, self._floor), direction


def floor_for(sizes: Array) -> Array:
    """Return the floor for offers that are non-negative multiples of at least these `sizes`."""
    return jnp.where((sizes >= 0).all(), jnp.zeros((), sizes.dtype), -jnp.inf)


class BestOffer(Thresholds):
    """The relaxation for offers that correspond to the entries of a stored matrix.

    Attributes:
        matrix: The matrix of shape sellers x customers.
    """

    matrix: Matrix

    @abc.abstractmethod
    def _offers(self, sizes: Array) -> Array:
        """Return the offer of each entry, given its seller's size. Padding must offer 0."""

    def _excesses(self, sizes: Array, thresholds: Array) -> Array:
        by_entry = self._by_entry(thresholds)

        def height(sizes: Array) -> Array:
            offers = self._highest_offers(sizes)
            excesses = self.matrix.replace(values=jnp.maximum(offers - by_entry, 0))
            return excesses.load(jnp.ones_like(thresholds))

        heights = lax.map(height, sizes)
        return rounded_up(heights, self.matrix.load_error + offer_error(heights))

    def _num_takers(self, sizes: Array, weights: Array, thresholds: Array) -> Array:
        def takers(level: tuple[Array, Array]) -> Array:
            beats = self._offers(self._by_seller(level[0])) > self._by_entry(thresholds)
            served = self.matrix.replace(values=beats.astype(thresholds.dtype))
            return served.transposed_dot(level[1])

        return lax.map(takers, (sizes, weights)).sum(axis=0)

    def _highest_offers(self, sizes: Array) -> Array:
        """Return the offers for the sellers' sizes, rounded upwards."""
        return self._offers(self._by_seller(rounded_up(sizes, offer_error(sizes))))

    def _best_offers(self, sizes: Array) -> Array:
        offers, shape = self._offers(self._by_seller(sizes)), self.matrix.shape
        if isinstance(self.matrix, Dense):
            return jnp.maximum(offers.max(axis=0), self._floor)
        return (
            jnp.full(shape[1], self._floor, offers.dtype).at[self.matrix.indices()[1]].max(offers)
        )

    def _by_seller(self, amounts: Array) -> Array:
        dense = isinstance(self.matrix, Dense)
        return amounts[:, None] if dense else take(amounts, self.matrix.indices()[0])

    def _by_entry(self, amounts: Array) -> Array:
        dense = isinstance(self.matrix, Dense)
        return amounts[None] if dense else take(amounts, self.matrix.indices()[1])
