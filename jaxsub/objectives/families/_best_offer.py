"""A Lagrangian relaxation for objectives in which each customer takes the best of several offers.

A seller is a variable, such as a facility, and its size is the value of that variable. The excess
of an offer is the amount by which it exceeds a threshold, or 0. For any threshold, the best offer
is at most the threshold plus the sum of the excesses, and this sum is separable. The thresholds are
the Lagrange multipliers of the constraints that each customer takes one offer.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub.numerics.arrays import dot, ratio, take
from jaxsub.numerics.matrices.matrix import Dense, Matrix
from jaxsub.numerics.rounding import allowance, offer_error, rounded_up, total
from jaxsub.objectives.relaxation import Feedback, Grid, Relaxation, Table

# Each step adds this fraction of the previous direction, which damps oscillations.
_DEFLECTION = 0.5


class Iterate(NamedTuple):
    """The multipliers of a `Thresholds` relaxation.

    Attributes:
        thresholds: Each customer's threshold.
        direction: The direction of the last step.
        floor: The lower bound on the thresholds.
    """

    thresholds: Array
    direction: Array
    floor: Array


class Thresholds(Relaxation):
    """A relaxation whose multipliers are the customers' thresholds."""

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

    @abc.abstractmethod
    def _floor(self, grid: Grid) -> Array:
        """Return the lower bound on the thresholds, as one number or one for each customer.

        A threshold that is below all offers never improves the bound. Every seller exceeds it, so
        its large subgradient would also shorten the steps of all the other thresholds.
        """

    def start(self, grid: Grid, x: Array) -> Iterate:
        sizes = jax.tree.map(lambda each: each[0], self._sizes(Grid(x[None], x[None])))
        thresholds = self._best_offers(sizes)
        return Iterate(thresholds, jnp.zeros_like(thresholds), self._floor(grid))

    def table(self, grid: Grid, multipliers: Iterate) -> Table:
        thresholds = multipliers.thresholds
        lowered = thresholds - offer_error(thresholds) * abs(thresholds)
        offset = total(rounded_up(thresholds, allowance(thresholds)))
        return Table(offset, self._excesses(self._sizes(grid), lowered))

    def improved(self, grid: Grid, multipliers: Iterate, feedback: Feedback) -> Iterate:
        """Take a subgradient step. A threshold increases if several chosen offers exceed it."""
        thresholds, last, floor = multipliers
        surplus = self._num_takers(self._sizes(grid), feedback.weights, thresholds) - 1
        surplus = jnp.where((thresholds == floor) & (surplus < 0), 0, surplus)
        direction = surplus + _DEFLECTION * last
        step = ratio(feedback.excess, jnp.maximum(dot(direction, direction), 1))
        return Iterate(jnp.maximum(thresholds + step * direction, floor), direction, floor)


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

    def _floor(self, grid: Grid) -> Array:
        unlisted = jnp.asarray(self._unlisted_offer, grid.levels.dtype)
        if not isinstance(self.matrix, Dense):
            return unlisted

        def least(sizes: Array) -> Array:
            return self._offers(self._by_seller(sizes)).min(initial=jnp.inf)

        return jnp.fmax(lax.map(least, self._sizes(grid)).min(), unlisted)

    @property
    def _unlisted_offer(self) -> Array | float:
        """The best offer that the matrix does not store. A missing sparse entry offers 0."""
        return -jnp.inf if isinstance(self.matrix, Dense) else 0.0

    def _highest_offers(self, sizes: Array) -> Array:
        """Return the offers for the sellers' sizes, rounded upwards."""
        return self._offers(self._by_seller(rounded_up(sizes, offer_error(sizes))))

    def _best_offers(self, sizes: Array) -> Array:
        offers, shape = self._offers(self._by_seller(sizes)), self.matrix.shape
        unlisted = jnp.full(shape[1], self._unlisted_offer, offers.dtype)
        if isinstance(self.matrix, Dense):
            return jnp.maximum(offers.max(axis=0), unlisted)
        return unlisted.at[self.matrix.indices()[1]].max(offers)

    def _by_seller(self, amounts: Array) -> Array:
        dense = isinstance(self.matrix, Dense)
        return amounts[:, None] if dense else take(amounts, self.matrix.indices()[0])

    def _by_entry(self, amounts: Array) -> Array:
        dense = isinstance(self.matrix, Dense)
        return amounts[None] if dense else take(amounts, self.matrix.indices()[1])
