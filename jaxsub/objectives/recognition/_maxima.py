"""The form `sum_t w_t max_s g_st(x_s)`, which includes facility location and coverage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax import loops
from jaxsub.numerics.arrays import set_at
from jaxsub.numerics.intervals.enclosure import enclose
from jaxsub.numerics.intervals.interval import Enclosure, Interval
from jaxsub.numerics.matrices.matrix import Dense
from jaxsub.numerics.rounding import allowance, eps, rounded_up, total, underflow, upper_sum
from jaxsub.objectives.coordinates import Coordinate
from jaxsub.objectives.families._best_offer import BestOffer
from jaxsub.objectives.recognition._formula import Formula, weighted
from jaxsub.objectives.recognition._pools import Join, Pools
from jaxsub.objectives.relaxation import Grid, Table

# The floor of a threshold exceeds the smallest offer by this many machine epsilons of its size.
_MARGIN = 32


class _TopTwo(NamedTuple):
    """The two largest entries of each pool, and their variables. A constant has the variable -1.

    Attributes:
        best: The largest entry.
        leader: The variable of the largest entry.
        rival: The second largest entry.
        second: The variable of the second largest entry.
    """

    best: Array
    leader: Array
    rival: Array
    second: Array

    def others(self, i: Array) -> Array:
        """Return the largest entry that does not belong to variable `i`."""
        return jnp.where(self.leader == i, self.rival, self.best)

    def with_entry(self, i: Array, value: Array) -> "_TopTwo":
        """Set the entry of variable `i` to `value`.

        If the entry was one of the top two and falls below `rival`, the new second largest entry is
        unknown, and `rival` becomes NaN.
        """
        others, other = self.others(i), jnp.where(self.leader == i, self.second, self.leader)
        was_ranked = (self.leader == i) | (self.second == i)
        wins, is_ranked = ~(value <= others), was_ranked | (value > self.rival)
        behind = jnp.where(
            was_ranked & (value < self.rival), jnp.nan, jnp.maximum(value, self.rival)
        )
        return _TopTwo(
            jnp.where(wins, value, others),
            jnp.where(wins, i, other),
            jnp.where(wins, others, behind),
            jnp.where(wins, other, jnp.where(is_ranked, i, self.second)),
        )


class Maxima(Pools):
    """The model of a weighted sum of maxima.

    A gain or an update visits only the entries of one variable. The exception is an update after
    which an entry may have left a pool's top two: that update rebuilds the whole cache.
    """

    join = Join("max", ("max", "or"), np.maximum, -np.inf)

    def cache(self, x: Array) -> tuple[Array, _TopTwo]:
        nobody = jnp.full(self.constants.shape, -1, jnp.int32)
        empty = _TopTwo(jnp.asarray(self.constants), nobody, jnp.asarray(self.constants), nobody)
        variables = jnp.arange(x.size, dtype=jnp.int32), x
        return x, loops.scan(lambda top, each: (self._moved(top, *each), None), empty, variables)[0]

    def gain(self, cache: tuple[Array, _TopTwo], at: Coordinate, z: Array) -> Array:
        def entry_gain(formula: Formula, top: _TopTwo) -> Array:
            return jnp.maximum(formula(z), top.others(at.i.astype(jnp.int32))) - top.best

        return self.incidence.row_sum(at.i, self.weights, entry_gain, self.formula, cache[1])

    def update(
        self, cache: tuple[Array, _TopTwo], at: Coordinate, z: Array
    ) -> tuple[Array, _TopTwo]:
        x, top = set_at(cache[0], at.i, z), self._moved(cache[1], at.i.astype(jnp.int32), z)
        return x, loops.when(jnp.isnan(top.rival).any(), lambda: self.cache(x)[1], top)

    def relaxation(self, lower: Array, upper: Array) -> BestOffer:
        values = enclose(self._pooled, Interval(lower, upper))
        errors = weighted(self.weight_errors, jnp.maximum(abs(values.low), abs(values.high)))
        error = rounded_up(total(errors), allowance(errors))
        error = jnp.where((self.weights >= 0).all(), error, jnp.inf)
        constants = rounded_up(weighted(self.weights, jnp.asarray(self.constants)))
        offers = _Offers(self.incidence.matrix(self.weights.dtype), self, error, constants)
        return offers.with_floor_on(Interval(lower, upper))

    def _moved(self, top: _TopTwo, i: Array, z: Array) -> _TopTwo:
        def change(formula: Formula, own: _TopTwo) -> _TopTwo:
            return own.with_entry(i, formula(z))

        return self.incidence.row_update(i, change, self.formula, top)


class _Offers(BestOffer):
    """The Lagrangian relaxation of facility location, applied to a sum of maxima of curves.

    At each level of the grid, an entry's offer is an upper bound on its weighted curve over the two
    cells next to that level.

    Attributes:
        error: A bound on the effect of the weights' rounding errors, or `inf` if a weight is
            negative.
        floor: The lower bound on each pool's threshold. It is at least the weighted constant.
    """

    model: Maxima
    error: Array
    floor: Array

    @property
    def is_affine(self) -> bool:
        # The excess of an affine offer over a threshold is convex, so its chord bounds it.
        return self.model.is_affine

    def table(self, grid: Grid, multipliers: tuple[Array, Array]) -> Table:
        offset, heights = super().table(grid, multipliers)
        return Table(upper_sum(offset, self.error), heights)

    @property
    def _floor(self) -> Array:
        return self.floor

    def with_floor_on(self, box: Interval) -> "_Offers":
        """Raise each pool's floor to its smallest offer on the box, if the matrix is dense."""
        if not isinstance(self.matrix, Dense):
            return self
        least = self._enclosed_offers(self._by_seller(box)).low.min(axis=0)
        # The margin keeps an offer that equals the smallest one from exceeding it by rounding.
        least = rounded_up(least, _MARGIN * eps(least)) + underflow(least)
        return self.replace(floor=jnp.fmax(self.floor, least))

    def _sizes(self, grid: Grid) -> Enclosure:  # type: ignore[override]
        if self.is_affine:
            return grid.levels
        # A line segment bounds a curve on a cell if both of its ends are at least the curve's
        # maximum on that cell.
        has_cell = (grid.tops > grid.levels)[:-1]
        below = jnp.where(has_cell, grid.levels[:-1], grid.levels[1:])
        return Interval(jnp.concatenate([grid.levels[:1], below]), grid.tops)

    def _highest_offers(self, sizes: Enclosure) -> Array:
        return self._offers(self._by_seller(sizes))

    def _offers(self, sizes: Enclosure) -> Array:
        highest = self._enclosed_offers(sizes).high
        if isinstance(self.matrix, Dense):
            return highest
        return jnp.where(self.matrix.values > 0, highest, -jnp.inf)

    def _enclosed_offers(self, sizes: Enclosure) -> Interval:
        def offers(sizes: Array) -> Array:
            values = jnp.broadcast_to(self.model.formula(sizes), self.matrix.values.shape)
            return weighted(self._by_entry(self.model.weights), values)

        return enclose(offers, sizes)

    def _by_seller(self, amounts: Enclosure) -> Enclosure:  # type: ignore[override]
        return jax.tree.map(super()._by_seller, amounts)
