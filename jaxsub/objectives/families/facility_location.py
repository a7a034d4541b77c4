"""Facility location with continuous sizes, in which each customer uses the best facility."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import float_type
from jaxsub._inputs.requirements import checked
from jaxsub._jax.compiling import jit
from jaxsub._jax.types import Flag
from jaxsub.numerics.arrays import segment_sum, set_at, take
from jaxsub.numerics.intervals.enclosure import enclose
from jaxsub.numerics.matrices.convert import MatrixLike, as_matrix, is_sparse
from jaxsub.numerics.matrices.matrix import Dense, Matrix
from jaxsub.numerics.rounding import total
from jaxsub.objectives._checks import (
    all_integers,
    as_point,
    is_non_negative,
    require_rows_and_columns,
)
from jaxsub.objectives.coordinates import Coordinate
from jaxsub.objectives.families._best_offer import BestOffer, floor_for
from jaxsub.objectives.families._curve import Curve, as_curve
from jaxsub.objectives.families._facilities import Facilities, FacilityRows
from jaxsub.objectives.families._segment_trees import Layout, SegmentTrees, as_layout
from jaxsub.objectives.protocol import Objective, ScalarFunction
from jaxsub.objectives.relaxation import Grid
from jaxsub.properties import Fact, Facts, Trust


class _StoredFacilities(Facilities):
    """Facility location with a matrix of services.

    Attributes:
        service: The stored values, facility by facility.
        response: The function that is applied to a facility's size, or `None` for the identity.
    """

    service: Array
    response: Curve | None

    @property
    @abc.abstractmethod
    def matrix(self) -> Matrix:
        """The services, as a matrix of facilities x customers."""

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    def __call__(self, x: Array) -> Array:
        return total(self._served(as_point(x, self.size, self.service)))

    def requirements(self) -> dict[str, Flag]:
        return self.matrix.requirements() | {
            "`service` must be finite and not negative. To serve each customer from the nearest "
            "facility, pass `distances.max() - distances`.": is_non_negative(self.service),
        }

    def facts(self, lower: Array, upper: Array) -> Facts:
        monotone, no = Fact.decided(True), Fact.decided(False)
        if self.response is not None:
            monotone = Fact.decided(self.response.shape(lower, upper).non_decreasing, "monotone")
            monotone = monotone.or_by(self.response.proved.monotone)
        return Facts(submodular=monotone, dr_submodular=no, monotone=monotone, concave=no)

    def with_proofs(self, lower: Array, upper: Array) -> Objective:
        return self.replace(response=self.response and self.response.with_proofs(lower, upper))

    def has_whole_values(self) -> Flag:
        return self.response is None and all_integers(self.service)

    def relaxation(self, lower: Array, upper: Array) -> BestOffer:
        monotone = self.facts(lower, upper).monotone
        return _FacilityRelaxation(self.matrix, self.response, monotone, self._respond(lower))

    def _respond(self, sizes: Array) -> Array:
        return sizes if self.response is None else self.response(sizes)


class DenseFacilities(_StoredFacilities, FacilityRows):
    """Facility location with a dense matrix of services.

    The oracle's cache is a binary tree of `2n` rows, each with an entry for each customer. The last
    `n` rows are the facilities' offers. Row `k` is the maximum of rows `2k` and `2k + 1`, and row 0
    holds `-inf`.
    """

    @property
    def matrix(self) -> Matrix:
        return Dense(self.service)

    def cache(self, x: Array) -> Array:
        offers, end = self.service * self._respond(x)[:, None], self.size
        tree = jnp.concatenate([jnp.full_like(offers, -jnp.inf), offers])
        while end > 1:
            start = (end + 1) // 2
            left, right = (tree[2 * start + side : 2 * end : 2] for side in (0, 1))
            tree, end = tree.at[start:end].set(jnp.maximum(left, right)), start
        return tree

    def gain(self, cache: Array, at: Coordinate, z: Array) -> Array:
        return self._gain_beside(self._rivals(cache, at.i)[-1], at, z)

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        rows = jnp.maximum(jnp.stack(self._rivals(cache, at.i)), self._offers_of(at.i, z)[None])
        path = jnp.stack([(at.i + self.size) >> level for level in range(len(rows))])
        return cache.at[jnp.where(path > 0, path, len(cache))].set(rows, mode="drop")

    def _rivals(self, tree: Array, i: Array) -> list[Array]:
        """Return the other facilities' best offers under each node from leaf `i` to the root."""
        rivals = [tree[0]]
        for level in range((self.size - 1).bit_length()):
            node = (i + self.size) >> level
            rivals.append(jnp.maximum(rivals[-1], take(tree, jnp.where(node > 0, node ^ 1, 0))))
        return rivals

    def _served(self, x: Array) -> Array:
        return (self.service * self._respond(x)[:, None]).max(axis=0)

    def _offers_of(self, i: Array, z: Array) -> Array:
        return take(self.service, i) * self._respond(z)


class _OfferLayout(Layout):
    """The layout of a sparse matrix of services.

    Attributes:
        positions: The position of each entry in the flattened `entries.values`.
        has_zero: Whether each customer has an offer of 0 that is not stored.
    """

    positions: Array
    has_zero: Array


class SparseFacilities(_StoredFacilities, SegmentTrees):
    """Facility location with a sparse matrix. A record is the best offer in a run of entries."""

    layout: _OfferLayout

    @property
    def matrix(self) -> Matrix:
        return self.layout.entries.replace(values=self.service)

    def requirements(self) -> dict[str, Flag]:
        has_shape = self.service.shape == self.layout.entries.values.shape
        return super().requirements() | {"`service` must keep its shape.": has_shape}

    def _served(self, x: Array) -> Array:
        facilities, customers = self.matrix.indices()
        offers = self.service * take(self._respond(x), facilities)
        stored = self.layout.entries.values > 0
        return self._floors(x).at[customers].max(jnp.where(stored, offers, -jnp.inf))

    def _gain_over(self, served: Array, i: Array, z: Array) -> Array:
        def increase(customers: Array, service: Array) -> Array:
            return jnp.maximum(self._offers(service, z) - take(served, customers), 0)

        return self.matrix.row(i).sum(increase)

    def _served_after(self, served: Array, i: Array, z: Array) -> Array:
        def offer(served: Array, customers: Array, service: Array) -> Array:
            return served.at[customers].max(self._offers(service, z))

        return self.matrix.row(i).fold(offer, served)

    def _offers(self, service: Array, z: Array) -> Array:
        # Ignore zero entries, since they may be padding. A real zero service offers 0 at any size,
        # so a move does not change its offer.
        return jnp.where(service > 0, service * self._respond(z), -jnp.inf)

    def _floors(self, like: Array) -> Array:
        return jnp.where(self.layout.has_zero, 0, jnp.full((), -jnp.inf, like.dtype))

    def _records(self, entries: Array, z: Array) -> Array:
        service = take(self.service.ravel(), take(self.layout.positions, entries))
        return (service * self._respond(z))[..., None]

    def _join(self, first: Array, second: Array) -> Array:
        return jnp.maximum(first, second)

    def _identity(self) -> Array:
        return take(self._floors(self.service), self.layout.columns)[:, None]

    def _column_gains(
        self, entries: Array, before: Array, after: Array, old: Array, new: Array
    ) -> Array:
        rival = jnp.maximum(before, after)
        then, now = (jnp.maximum(self._records(entries, z), rival) for z in (old, new))
        return (now - then)[..., 0]


class _FacilityRelaxation(BestOffer):
    response: Curve | None
    monotone: Fact
    least_sizes: Array

    @property
    def is_affine(self) -> bool:
        return self.response is None  # The excesses are then convex in the size.

    @property
    def trust(self) -> Trust:
        return self.monotone.trust

    @property
    def _floor(self) -> Array | float:
        # In a sparse matrix, a missing entry offers 0.
        return floor_for(self.least_sizes) if isinstance(self.matrix, Dense) else 0.0

    def _sizes(self, grid: Grid) -> Array:
        if self.response is None:
            return grid.levels
        return jnp.where(self.monotone.holds, enclose(self.response, grid.tops).high, jnp.inf)

    def _offers(self, sizes: Array) -> Array:
        return self.matrix.values * sizes


def facility_location(service: MatrixLike, response: ScalarFunction | None = None) -> Objective:
    """Return the total service that customers get when facility `s` has size `x_s`.

    `f(x) = sum_t max_s service[s, t] * response(x_s)`

    The function is monotone and submodular. It is not DR-submodular, because a facility adds
    nothing until it overtakes another. The cost of a step along a coordinate is the number of the
    facility's customers, times the logarithm of the number of facilities per customer.

    Args:
        service: A non-negative matrix of facilities x customers, dense or sparse.
        response: A non-decreasing scalar function, by default the identity. If it cannot be proved
            to be non-decreasing, this is assumed.

    Examples:
        >>> f = facility_location([[4, 1], [2, 3]])
        >>> float(f(jnp.array([0.25, 1.0])))
        5.0
    """
    dtype = float_type(service, response)
    curve = None if response is None else as_curve("response", response, dtype)
    if is_sparse(service):
        layout, values = _by_facility(*as_layout("service", service, dtype))
        return checked(SparseFacilities(layout=layout, service=values, response=curve))
    values = as_matrix("service", service, dtype).values
    require_rows_and_columns("service", values.shape)
    return checked(DenseFacilities(values, curve))


@jit()
def _by_facility(layout: Layout, values: Array) -> tuple[_OfferLayout, Array]:
    """Complete the layout, and arrange the values of its entries facility by facility."""
    (num_facilities, num_customers), entries = layout.entries.shape, layout.entries.values
    num_offers = segment_sum(jnp.ones_like(layout.columns[1:]), layout.columns[1:], num_customers)
    places = jnp.arange(entries.size, dtype=jnp.int32)
    positions = set_at(jnp.zeros_like(layout.rows), entries.ravel(), places)
    has_zero = num_offers < num_facilities
    completed = _OfferLayout(**vars(layout), positions=positions, has_zero=has_zero)
    return completed, take(values, entries)
