"""Facilities of any size, of which each customer uses the best."""

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import float_type
from jaxsub._inputs.requirements import checked
from jaxsub._jax.compiling import jit
from jaxsub._jax.types import Flag
from jaxsub.numerics.arrays import dot, segment_sum, take
from jaxsub.numerics.intervals.enclosure import enclose
from jaxsub.numerics.matrices.convert import MatrixLike
from jaxsub.numerics.matrices.matrix import Dense, Matrix
from jaxsub.numerics.rounding import total
from jaxsub.objectives._checks import all_whole, as_point, is_non_negative
from jaxsub.objectives.coordinates import Coordinate
from jaxsub.objectives.families._curve import Curve, as_curve
from jaxsub.objectives.families._prices import Prices
from jaxsub.objectives.families._segment_trees import Layout, SegmentTrees, as_layout
from jaxsub.objectives.protocol import Objective, ScalarFunction, properties_from_facts
from jaxsub.objectives.relaxation import Grid
from jaxsub.properties import Fact, Facts, Trust


class FacilityLocation(SegmentTrees):
    """A record is the best offer among some that a customer gets.

    Attributes:
        service: The value of each entry.
        matrix: The same values, facility by facility.
        has_zero: Which customers have an offer of 0 that is not stored.
        response: The effect of a facility's size, if it is not the size itself.
    """

    service: Array
    matrix: Matrix
    has_zero: Array
    response: Curve | None

    properties = properties_from_facts

    def __call__(self, x: Array) -> Array:
        return total(self._served(as_point(x, self.size, self.service)))

    @property
    def smooth(self) -> bool:
        return False

    def requirements(self) -> dict[str, Flag]:
        return {"`service` must be finite and not negative.": is_non_negative(self.service)}

    def facts(self, lower: Array, upper: Array) -> Facts:
        rising, no = Fact.decided(True), Fact.decided(False)
        if self.response is not None:
            rising = Fact.decided(self.response.shape(lower, upper).rising, "monotone")
            rising = rising.or_by(self.response.proved.monotone)
        return Facts(submodular=rising, dr_submodular=no, monotone=rising, concave=no)

    def with_proofs(self, lower: Array, upper: Array) -> Objective:
        return self.replace(response=self.response and self.response.with_proofs(lower, upper))

    def has_whole_values(self) -> Flag:
        return self.response is None and all_whole(self.service)

    def relaxation(self, lower: Array, upper: Array) -> Prices:
        return _FacilityPrices(self.matrix, self.response, self.facts(lower, upper).monotone)

    def for_raising(self) -> Objective:
        return RisingFacilities(self)

    def _served(self, x: Array) -> Array:
        if isinstance(self.matrix, Dense):
            return (self.matrix.values * self._respond(x)[:, None]).max(axis=0)
        offers = self.service * take(self._respond(x), self.layout.rows)
        return self._floors(x).at[self.layout.columns[1:]].max(offers[1:])

    def _floors(self, like: Array) -> Array:
        return jnp.where(self.has_zero, 0, jnp.full((), -jnp.inf, like.dtype))

    def _respond(self, sizes: Array) -> Array:
        return sizes if self.response is None else self.response(sizes)

    def _records(self, entries: Array, z: Array) -> Array:
        return (take(self.service, entries) * self._respond(z))[..., None]

    def _join(self, first: Array, second: Array) -> Array:
        return jnp.maximum(first, second)

    def _identity(self) -> Array:
        return take(self._floors(self.service), self.layout.columns)[:, None]

    def _rise(self, entries: Array, before: Array, after: Array, old: Array, new: Array) -> Array:
        rival = jnp.maximum(before, after)
        then, now = (jnp.maximum(self._records(entries, z), rival) for z in (old, new))
        return (now - then)[..., 0]


class _FacilityPrices(Prices):
    response: Curve | None
    rising: Fact

    @property
    def is_affine(self) -> bool:
        return self.response is None  # The excesses are then convex in the size.

    @property
    def trust(self) -> Trust:
        return self.rising.trust

    def _sizes(self, grid: Grid) -> Array:
        if self.response is None:
            return grid.levels
        return jnp.where(self.rising.holds, enclose(self.response, grid.tops).high, jnp.inf)

    def _offers(self, sizes: Array) -> Array:
        return self.matrix.values * sizes


class RisingFacilities(Objective):
    """While facilities only grow, the oracle's cache need hold only each customer's best offer."""

    whole: FacilityLocation

    def __call__(self, x: Array) -> Array:
        return self.whole(x)

    def cache(self, x: Array) -> Array:
        return self.whole._served(x)

    def gain(self, cache: Array, at: Coordinate, z: Array) -> Array:
        if isinstance(matrix := self.whole.matrix, Dense):
            rises = jnp.maximum(take(matrix.values, at.i) * self.whole._respond(z) - cache, 0)
            return dot(rises, jnp.ones_like(rises))  # Three times as fast as a sum.

        def rise(customers: Array, service: Array) -> Array:
            return jnp.maximum(self._offers(service, z) - take(cache, customers), 0)

        return matrix.row(at.i).sum(rise)

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        def offer(served: Array, customers: Array, service: Array) -> Array:
            if isinstance(self.whole.matrix, Dense):
                return jnp.maximum(served, self._offers(service[0], z))
            return served.at[customers].max(self._offers(service, z))

        return self.whole.matrix.row(at.i).fold(offer, cache)

    def _offers(self, service: Array, z: Array) -> Array:
        # A zero may be padding. A true one offers the same at any size, so it changes nothing.
        return jnp.where(service > 0, service * self.whole._respond(z), -jnp.inf)


def facility_location(service: MatrixLike, response: ScalarFunction | None = None) -> Objective:
    """Return the service that customers get when facility `s` has size `x_s`.

    `f(x) = sum_t max_s service[s, t] * response(x_s)`

    It is monotone and submodular, but not DR: a facility earns nothing until it overtakes another.
    A step along a coordinate costs one facility's customers, times the logarithm of a customer's
    number of facilities.

    Args:
        service: A non-negative matrix of facilities x customers, dense or sparse.
        response: A non-decreasing function of one number, by default the number itself. Where
            it is not proved never to fall, that is your word.

    Examples:
        >>> f = facility_location([[4, 1], [2, 3]])
        >>> float(f(jnp.array([0.25, 1.0])))
        5.0
    """
    dtype = float_type(service, response)
    layout, values = as_layout("service", service, dtype)
    curve = None if response is None else as_curve("response", response, dtype)
    return checked(FacilityLocation(layout, values, *_offers(layout, values), curve))


@jit()
def _offers(layout: Layout, values: Array) -> tuple[Matrix, Array]:
    """Return the values facility by facility, and which customers lack some facility's offer."""
    num_facilities, num_customers = layout.entries.shape
    num_offers = segment_sum(jnp.ones_like(layout.columns[1:]), layout.columns[1:], num_customers)
    return layout.entries.map(lambda entries: take(values, entries)), num_offers < num_facilities
