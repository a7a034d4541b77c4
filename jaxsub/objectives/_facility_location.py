"""Facilities of any size, of which each customer uses the best."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub.numerics.arrays import Flag, float_type, set_at, take
from jaxsub.numerics.convert import Entries, is_sparse
from jaxsub.numerics.matrix import Dense, Matrix
from jaxsub.numerics.pytree import checked, static
from jaxsub.numerics.search import Best
from jaxsub.numerics.tables import by_columns
from jaxsub.objectives._curve import Curve, as_curve
from jaxsub.objectives._oracles import best_if_rising
from jaxsub.objectives._protocol import Coordinate, Objective, Properties, as_point, is_non_negative


class FacilityLocation(Objective):
    """Each customer holds a knock-out tournament among the offers that they get.

    The oracle's cache is all the tournaments. With `d` offers, nodes `d` to `2d - 1` are the offers
    and node `k` is the better of `2k` and `2k + 1`. The best rival of an offer is then among the
    siblings of its ancestors, even after the leader has shrunk. Node 0 is always 0.

    Attributes:
        service: The entries of the service matrix, after one entry of padding.
        facilities: The row of each entry.
        customers: Its column.
        origins: Where its customer's tournament starts in the cache.
        nodes: Its node in that tournament.
        offers: Facilities x customers: the index of each entry.
        response: The effect of a facility's size, if it is not the size itself.
        depth: The most rounds in any tournament.
    """

    service: Array
    facilities: Array
    customers: Array
    origins: Array
    nodes: Array
    offers: Matrix
    response: Curve | None
    depth: int = static()

    def __call__(self, x: Array) -> Array:
        offers = self._offers(as_point(x, self.size, self.service))
        served = jnp.zeros(self.offers.shape[1], offers.dtype)
        return served.at[self.customers[1:]].max(offers[1:]).sum()

    @property
    def size(self) -> int:
        return self.offers.shape[0]

    @property
    def smooth(self) -> bool:
        return False

    def requirements(self) -> dict[str, Flag]:
        return {"`service` must be finite and not negative.": is_non_negative(self.service)}

    def properties(self, lower: Array, upper: Array) -> Properties:
        rising = self.response is None or self.response.sample(lower, upper).seems_rising()
        return Properties(submodular=rising, dr_submodular=False, monotone=rising, concave=False)

    def cache(self, x: Array) -> Array:
        offers = self._offers(x)
        tournaments = jnp.zeros(2 * offers.size, offers.dtype)
        for k in range(self.depth + 1):
            nodes = self.nodes >> k
            tournaments = tournaments.at[self.origins + nodes].max(jnp.where(nodes > 0, offers, 0))
        return tournaments

    def gain(self, cache: Array, at: Coordinate, z: Array) -> Array:
        def change(_: Array, entries: Array) -> Array:
            service, rival = take(self.service, entries), self._rivals(cache, entries)[-1]
            new, old = (service * self._respond(size) for size in (z, at.current))
            return jnp.maximum(new, rival) - jnp.maximum(old, rival)

        return self.offers.row(at.i).sum(change)

    def best(self, cache: Array, at: Coordinate) -> Best:
        return best_if_rising(self, cache, at)

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        def replay(cache: Array, _: Array, entries: Array) -> Array:
            offer = take(self.service, entries) * self._respond(z)
            winners = jnp.stack([jnp.maximum(offer, r) for r in self._rivals(cache, entries)])
            nodes = jnp.stack([take(self.nodes, entries) >> k for k in range(self.depth + 1)])
            places = take(self.origins, entries)[None] + nodes
            return set_at(cache, places, jnp.where(nodes > 0, winners, 0))

        return self.offers.row(at.i).fold(replay, cache)

    def _respond(self, sizes: Array) -> Array:
        return sizes if self.response is None else self.response(sizes)

    def _offers(self, x: Array) -> Array:
        return self.service * take(self._respond(x), self.facilities)

    def _rivals(self, cache: Array, entries: Array) -> list[Array]:
        """Return the best other offer that each entry has met after 0, 1, ... rounds."""
        origins, nodes = take(self.origins, entries), take(self.nodes, entries)
        rivals = [jnp.zeros(entries.shape, cache.dtype)]
        for k in range(self.depth):
            siblings = jnp.where(nodes >> k > 0, (nodes >> k) ^ 1, 0)
            rivals.append(jnp.maximum(rivals[-1], take(cache, origins + siblings)))
        return rivals


def facility_location(service: Any, response: Callable[[Array], Any] | None = None) -> Objective:
    """Return the service that customers get when facility `s` has size `x_s`.

    `f(x) = sum_t max_s service[s, t] * response(x_s)`

    A customer whose best offer is negative counts as 0. The function is monotone and submodular,
    but not DR: a facility earns nothing until it overtakes another. A step along a coordinate costs
    one facility's customers, times the logarithm of a customer's number of facilities.

    Args:
        service: A non-negative matrix of facilities x customers, dense or sparse.
        response: A non-decreasing function of one number, by default the number itself. That it
            never falls is your word, tested on a grid only.

    Example:
        >>> f = facility_location([[4, 1], [2, 3]])
        >>> float(f(jnp.array([0.25, 1.0])))
        5.0
    """
    dtype = float_type(service, response)
    (rows, columns, values, shape), ranks = by_columns("service", service, dtype)
    counts = np.bincount(columns)[columns]
    indices = np.arange(1, rows.size + 1, dtype=np.int32)
    if is_sparse(service):
        offers = Entries(rows, columns, jnp.asarray(indices), shape).merged().to_matrix()
    else:
        offers = Dense(jnp.asarray(indices.reshape(shape[::-1]).T))
    layout = rows, columns, 2 * (indices - ranks), counts + ranks
    facilities, customers, origins, nodes = (jnp.asarray(np.append(0, a), np.int32) for a in layout)
    curve = None if response is None else as_curve("response", response, dtype)
    depth = int(counts.max(initial=1) - 1).bit_length()
    padded = jnp.pad(values, (1, 0))
    return checked(
        FacilityLocation(padded, facilities, customers, origins, nodes, offers, curve, depth)
    )
