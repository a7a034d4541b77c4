"""Facilities of any size, of which each customer uses the best."""

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import float_type
from jaxsub._inputs.requirements import checked
from jaxsub._jax.compiling import jit
from jaxsub._jax.types import Flag
from jaxsub.numerics.arrays import dot, segment_sum, set_at, take
from jaxsub.numerics.intervals.enclosure import enclose
from jaxsub.numerics.matrices.convert import MatrixLike
from jaxsub.numerics.matrices.matrix import Dense, Matrix
from jaxsub.numerics.rounding import total
from jaxsub.objectives._checks import all_integers, as_point, is_non_negative
from jaxsub.objectives.coordinates import Coordinate
from jaxsub.objectives.families._best_offer import BestOffer
from jaxsub.objectives.families._curve import Curve, as_curve
from jaxsub.objectives.families._segment_trees import Layout, SegmentTrees, as_layout
from jaxsub.objectives.protocol import Objective, ScalarFunction, properties_from_facts
from jaxsub.objectives.relaxation import Grid
from jaxsub.properties import Fact, Facts, Trust


class _OfferLayout(Layout):
    """The layout of a matrix of services.

    Attributes:
        positions: The position of each entry in the flattened `entries.values`.
        has_zero: Which customers have an offer of 0 that is not stored.
    """

    positions: Array
    has_zero: Array


class FacilityLocation(SegmentTrees):
    """A record is the best offer among some that a customer gets.

    Attributes:
        service: The stored values, facility by facility, in the shape of `layout.entries.values`.
        response: The effect of a facility's size, if it is not the size itself.
    """

    layout: _OfferLayout
    service: Array
    response: Curve | None

    smooth = False
    properties = properties_from_facts

    def __call__(self, x: Array) -> Array:
        return total(self._served(as_point(x, self.size, self.service)))

    @property
    def matrix(self) -> Matrix:
        """The services, as a matrix of facilities x customers."""
        return self.layout.entries.replace(values=self.service)

    def requirements(self) -> dict[str, Flag]:
        return self.matrix.requirements() | {
            "`service` must be finite and not negative. To serve each customer from the nearest "
            "facility, pass `distances.max() - distances`.": is_non_negative(self.service),
            "`service` must keep its shape.": self.service.shape
            == self.layout.entries.values.shape,
        }

    def facts(self, lower: Array, upper: Array) -> Facts:
        monotone, no = Fact.decided(True), Fact.decided(False)
        if self.response is not None:
            monotone = Fact.decided(self.response.shape(lower, upper).rising, "monotone")
            monotone = monotone.or_by(self.response.proved.monotone)
        return Facts(submodular=monotone, dr_submodular=no, monotone=monotone, concave=no)

    def with_proofs(self, lower: Array, upper: Array) -> Objective:
        return self.replace(response=self.response and self.response.with_proofs(lower, upper))

    def has_whole_values(self) -> Flag:
        return self.response is None and all_integers(self.service)

    def relaxation(self, lower: Array, upper: Array) -> BestOffer:
        return _FacilityRelaxation(self.matrix, self.response, self.facts(lower, upper).monotone)

    def for_raising(self) -> Objective:
        return GrowingFacilities(self)

    def _served(self, x: Array) -> Array:
        if isinstance(self.matrix, Dense):
            return (self.service * self._respond(x)[:, None]).max(axis=0)
        facilities, customers = self.matrix.indices()
        offers = self.service * take(self._respond(x), facilities)
        stored = self.layout.entries.values > 0
        return self._floors(x).at[customers].max(jnp.where(stored, offers, -jnp.inf))

    def _floors(self, like: Array) -> Array:
        return jnp.where(self.layout.has_zero, 0, jnp.full((), -jnp.inf, like.dtype))

    def _respond(self, sizes: Array) -> Array:
        return sizes if self.response is None else self.response(sizes)

    def _records(self, entries: Array, z: Array) -> Array:
        service = take(self.service.ravel(), take(self.layout.positions, entries))
        return (service * self._respond(z))[..., None]

    def _join(self, first: Array, second: Array) -> Array:
        return jnp.maximum(first, second)

    def _identity(self) -> Array:
        return take(self._floors(self.service), self.layout.columns)[:, None]

    def _rise(self, entries: Array, before: Array, after: Array, old: Array, new: Array) -> Array:
        rival = jnp.maximum(before, after)
        then, now = (jnp.maximum(self._records(entries, z), rival) for z in (old, new))
        return (now - then)[..., 0]


class _FacilityRelaxation(BestOffer):
    response: Curve | None
    monotone: Fact

    @property
    def is_affine(self) -> bool:
        return self.response is None  # The excesses are then convex in the size.

    @property
    def trust(self) -> Trust:
        return self.monotone.trust

    def _sizes(self, grid: Grid) -> Array:
        if self.response is None:
            return grid.levels
        return jnp.where(self.monotone.holds, enclose(self.response, grid.tops).high, jnp.inf)

    def _offers(self, sizes: Array) -> Array:
        return self.matrix.values * sizes


class GrowingFacilities(Objective):
    """While facilities only grow, the oracle's cache need hold only each customer's best offer."""

    base: FacilityLocation

    def __call__(self, x: Array) -> Array:
        return self.base(x)

    def cache(self, x: Array) -> Array:
        return self.base._served(x)

    def gain(self, cache: Array, at: Coordinate, z: Array) -> Array:
        if isinstance(matrix := self.base.matrix, Dense):
            rises = jnp.maximum(take(matrix.values, at.i) * self.base._respond(z) - cache, 0)
            return dot(rises, jnp.ones_like(rises))  # Three times as fast as a sum.

        def rise(customers: Array, service: Array) -> Array:
            return jnp.maximum(self._offers(service, z) - take(cache, customers), 0)

        return matrix.row(at.i).sum(rise)

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        def offer(served: Array, customers: Array, service: Array) -> Array:
            if isinstance(self.base.matrix, Dense):
                return jnp.maximum(served, self._offers(service[0], z))
            return served.at[customers].max(self._offers(service, z))

        return self.base.matrix.row(at.i).fold(offer, cache)

    def _offers(self, service: Array, z: Array) -> Array:
        # A zero may be padding. A true one offers the same at any size, so it changes nothing.
        return jnp.where(service > 0, service * self.base._respond(z), -jnp.inf)


def facility_location(service: MatrixLike, response: ScalarFunction | None = None) -> Objective:
    """Return the service that customers get when facility `s` has size `x_s`.

    `f(x) = sum_t max_s service[s, t] * response(x_s)`

    It is monotone and submodular, but not DR: a facility earns nothing until it overtakes another.
    A step along a coordinate costs one facility's customers, times the logarithm of a customer's
    number of facilities.

    Args:
        service: A non-negative matrix of facilities x customers, dense or sparse.
        response: A non-decreasing function of one number, by default the number itself. If
            it cannot be proved to be non-decreasing, that is assumed.

    Examples:
        >>> f = facility_location([[4, 1], [2, 3]])
        >>> float(f(jnp.array([0.25, 1.0])))
        5.0
    """
    dtype = float_type(service, response)
    layout, values = as_layout("service", service, dtype)
    curve = None if response is None else as_curve("response", response, dtype)
    return checked(FacilityLocation(*_by_facility(layout, values), curve))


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
