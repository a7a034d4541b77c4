"""Facility location on feature vectors, which computes a few rows of similarities at a time."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsub._inputs.checks import Numbers, as_array, float_type, require
from jaxsub._inputs.functions import UserFunction, tracing
from jaxsub._inputs.requirements import checked
from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled, jit
from jaxsub._jax.types import Flag
from jaxsub.numerics.arrays import dot, set_at, take
from jaxsub.numerics.intervals.enclosure import enclose
from jaxsub.numerics.intervals.interval import Enclosure, Interval, as_interval
from jaxsub.numerics.matrices.convert import is_sparse
from jaxsub.numerics.rounding import allowance, chain_error, offer_error, rounded_up, total
from jaxsub.objectives._checks import as_point, require_rows_and_columns
from jaxsub.objectives.coordinates import Coordinate
from jaxsub.objectives.families._best_offer import Thresholds, floor_for
from jaxsub.objectives.families._facilities import FacilityRows, Growing
from jaxsub.objectives.gains import BlockOracle
from jaxsub.objectives.protocol import Objective
from jaxsub.objectives.relaxation import Grid
from jaxsub.properties import Fact, Facts

_T = TypeVar("_T")
# The number of rows of similarities that are in memory at a time.
_BLOCK = 32
# A round of the relaxation computes about `_ROUND` similarities, but its number of steps is kept
# between the two limits.
_ROUND, _FEWEST_STEPS, _MOST_STEPS = 2**32, 10, 50


class _Ranking(NamedTuple):
    """The oracle's cache: the point, and each customer's two best offers with their facilities."""

    x: Array
    facilities: Array
    offers: Array


class FeatureFacilities(FacilityRows):
    """Facility location in which each row of `features` is both a facility and a customer.

    Attributes:
        features: The feature vectors. For the cosine similarity, each row is scaled to length 1,
            unless it is zero.
        similarity: The user's function of two rows, or `None` for the cosine.
    """

    features: Array
    similarity: Callable[[Array, Array], Array] | None

    def __call__(self, x: Array) -> Array:
        # Only each customer's best facility is differentiated, so a gradient needs only linear
        # memory too.
        x = as_point(x, self.size, self.features)
        constant, sizes = lax.stop_gradient((self, x))
        chosen = _best_offers(functools.partial(constant._offers_in, sizes), sizes)[1]
        pairs = jax.vmap(self._services)(
            take(self.features, chosen)[:, None], self.features[:, None]
        )
        return total(pairs[:, 0, 0] * take(x, chosen))

    @property
    def size(self) -> int:
        return len(self.features)

    def requirements(self) -> dict[str, Flag]:
        found: dict[str, Flag] = {"`features` must be finite.": jnp.isfinite(self.features)}
        if self.similarity is not None:
            message = (
                "`similarity` is not positive for any of the first rows, and negative values count "
                "as 0. To turn a distance into a similarity, use `exp(-distance)`."
            )
            found[message] = (self._services(self.features[:_BLOCK], self.features) != 0).any()
        return found

    def facts(self, lower: Array, upper: Array) -> Facts:
        yes, no = Fact.decided(True), Fact.decided(False)
        return Facts(submodular=yes, dr_submodular=no, monotone=yes, concave=no)

    def relaxation(self, lower: Array, upper: Array) -> Thresholds:
        return _FeatureRelaxation(self, lower)

    def enclose(self, x: Enclosure) -> Interval:
        return _enclose(self, as_interval(x))

    def for_raising(self) -> Objective:
        return _GrowingFeatures(self)

    def cache(self, x: Array) -> _Ranking:
        shape = self.size, 2
        blank = _Ranking(x, jnp.zeros(shape, jnp.int32), jnp.zeros(shape, x.dtype))
        return self._ranked_again(blank, jnp.ones(self.size, bool))

    def gain(self, cache: _Ranking, at: Coordinate, z: Array) -> Array:
        is_best = cache.facilities[:, 0] == at.i
        return self._gain_beside(jnp.where(is_best, cache.offers[:, 1], cache.offers[:, 0]), at, z)

    def update(self, cache: _Ranking, at: Coordinate, z: Array) -> _Ranking:
        was_ranked = (cache.facilities == at.i).any(axis=1)
        is_stale = (was_ranked | (self._offers_of(at.i, z) > cache.offers[:, 1])) & (
            z != at.current
        )
        return self._ranked_again(cache._replace(x=set_at(cache.x, at.i, z)), is_stale)

    def _ranked_again(self, ranking: _Ranking, customers: Array) -> _Ranking:
        """Recompute the two best offers for the customers that the mask `customers` selects."""

        def rank(now: _Ranking, block: Array, _: Array) -> _Ranking:
            offers = self._services(self.features, take(self.features, block), by_customer=True)
            offers *= now.x[None]
            first = lax.argmax(offers, 1, jnp.int32)
            is_first = jnp.arange(self.size, dtype=jnp.int32)[None] == first[:, None]
            others = jnp.where(is_first, -jnp.inf, offers)
            two = jnp.stack([first, lax.argmax(others, 1, jnp.int32)], axis=1)
            best = jnp.stack([offers.max(axis=1), others.max(axis=1)], axis=1)
            return _Ranking(
                now.x, set_at(now.facilities, block, two), set_at(now.offers, block, best)
            )

        return _over_blocks(rank, ranking, customers)

    def _services(self, facilities: Array, customers: Array, by_customer: bool = False) -> Array:
        """Return a matrix of facilities x customers, or with `by_customer` its transpose."""
        if self.similarity is None:
            left, right = (customers, facilities) if by_customer else (facilities, customers)
            return jnp.maximum(dot(left, right.T), 0)
        one_row = jax.vmap(self.similarity, (None, 0))
        pairs = jax.vmap(one_row, (0, None), out_axes=int(by_customer))(facilities, customers)
        return jnp.maximum(pairs.astype(customers.dtype), 0)

    def _enclosed_services(self, block: Array) -> Interval:
        rows = take(self.features, block)
        if self.similarity is not None:
            return enclose(lambda rows: self._services(rows, self.features), rows)
        # This covers the errors of the product and of scaling both rows to length 1.
        error = chain_error(2 * rows.shape[1] + 16, rows)
        services = self._services(rows, self.features)
        return Interval(services - error, services + error)

    def _offers_of(self, i: Array, z: Array) -> Array:
        return self._services(take(self.features, i)[None], self.features)[0] * z

    def _offers_in(self, sizes: Array, block: Array) -> Array:
        return self._services(take(self.features, block), self.features) * _column(sizes, block)

    def _served(self, x: Array) -> Array:
        return _best_offers(functools.partial(self._offers_in, x), x)[0]


class _GrowingFeatures(Growing, BlockOracle):
    base: FeatureFacilities

    def block_gains(self, cache: Array, coordinates: Array, targets: Array) -> Array:
        """Return the gains of a block of facilities.

        The similarities have a row for each customer, because the product is then up to three times
        as fast on a CPU.
        """
        features = self.base.features
        services = self.base._services(take(features, coordinates), features, by_customer=True)
        return jnp.maximum(services * targets[None] - cache[:, None], 0).sum(axis=0)


def _column(sizes: Array, block: Array) -> Array:
    return take(sizes, block)[:, None]


def _extreme_offers(services: Interval, sizes: Array, sign: int) -> Array:
    """Bound the offers from above if `sign` is 1, and from below if it is -1."""
    sizes = rounded_up(sign * sizes, offer_error(sizes))
    return sign * sizes * jnp.where(sizes > 0, services.high, services.low)


def _best_offers(offers: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return each customer's best offer and its facility. Facilities of size 0 are skipped."""
    floor = jnp.where((x == 0).any(), 0, jnp.full_like(x, -jnp.inf))
    smallest = jnp.full(x.size, lax.argmin(abs(x), 0, jnp.int32))

    def improve(now: tuple[Array, Array], block: Array, _: Array) -> tuple[Array, Array]:
        new = offers(block)
        best = jnp.maximum(now[0], new.max(axis=0))
        is_kept = (best == now[0]) | jnp.isnan(now[0])
        return best, jnp.where(is_kept, now[1], take(block, lax.argmax(new, 0, jnp.int32)))

    return _over_blocks(improve, (floor, smallest), x != 0)


@compiled(hot=True)
def _enclose(f: FeatureFacilities, x: Interval) -> Interval:
    def end(sizes: Array, sign: int) -> Array:
        def offers(block: Array) -> Array:
            return _extreme_offers(f._enclosed_services(block), _column(sizes, block), sign)

        best = _best_offers(offers, sizes)[0]
        return sign * total(rounded_up(sign * best, allowance(best)))

    return Interval(end(x.low, -1), end(x.high, 1))


class _FeatureRelaxation(Thresholds):
    f: FeatureFacilities
    least_sizes: Array

    is_affine = True  # The excesses are convex in the size.

    @property
    def num_steps(self) -> int:
        return min(max(_ROUND // self.f.size**2, _FEWEST_STEPS), _MOST_STEPS)

    @property
    def _floor(self) -> Array:
        return floor_for(self.least_sizes)

    def _sizes(self, grid: Grid) -> Array:
        return grid.levels

    def _best_offers(self, sizes: Array) -> Array:
        return self.f._served(sizes)

    def _excesses(self, sizes: Array, thresholds: Array) -> Array:
        def excesses(sizes: Array) -> Array:
            def fill(heights: Array, block: Array, _: Array) -> Array:
                offers = _extreme_offers(self.f._enclosed_services(block), _column(sizes, block), 1)
                return set_at(heights, block, total(jnp.maximum(offers - thresholds[None], 0)))

            if_closed = jnp.full_like(sizes, total(jnp.maximum(-thresholds, 0)))
            return _over_blocks(fill, if_closed, sizes != 0)

        return rounded_up(lax.map(excesses, sizes), allowance(thresholds))

    def _num_takers(self, sizes: Array, weights: Array, thresholds: Array) -> Array:
        def takers(level: tuple[Array, Array]) -> Array:
            sizes, weights = level

            def add(count: Array, block: Array, is_new: Array) -> Array:
                beats = (self.f._offers_in(sizes, block) > thresholds[None]).astype(count.dtype)
                return count + dot(jnp.where(is_new, take(weights, block), 0), beats)

            closed = jnp.where(sizes == 0, weights, 0).sum()
            if_closed = jnp.where(thresholds < 0, closed, 0)
            return _over_blocks(add, if_closed, (sizes != 0) & (weights > 0))

        return lax.map(takers, (sizes, weights)).sum(axis=0)


def _over_blocks(body: Callable[[_T, Array, Array], _T], start: _T, mask: Array) -> _T:
    """Fold `body(carry, indices, is_new)` over blocks of the indices at which `mask` is true.

    The last block is padded with copies of the first index, for which `is_new` is false.
    """
    size = min(_BLOCK, mask.size)
    length = -(-mask.size // size) * size
    indices = jnp.flatnonzero(mask, size=length, fill_value=-1).astype(jnp.int32)
    blocks = jnp.where(indices >= 0, indices, indices[0]), indices >= 0

    def step(carry: _T, block: tuple[Array, Array]) -> tuple[_T, None]:
        return lax.cond(block[1][0], body, lambda carry, *_: carry, carry, *block), None

    return loops.scan(step, start, tuple(each.reshape(-1, size) for each in blocks))[0]


def facility_location_from_features(
    features: Numbers,
    *,
    similarity: Literal["cosine"] | Callable[[Array, Array], ArrayLike] = "cosine",
) -> Objective:
    """Return facility location on feature vectors: how well the chosen rows represent all rows.

    `f(x) = sum_t max_s max(similarity(features[s], features[t]), 0) * x_s`

    This equals `facility_location` of the matrix of similarities, but never builds that matrix, so
    its memory use is linear in the number of rows. A gain along one coordinate computes one row of
    similarities.

    Args:
        features: A dense matrix with one row for each item. Its rows may be sharded over devices.
        similarity: `"cosine"`, or a JAX function of two rows that returns a scalar. Negative
            similarities count as 0, and so does the cosine with a row of zeros.

    Examples:
        >>> f = facility_location_from_features([[1, 0], [3, 4], [0, 1], [-1, 0]])
        >>> js.lazy_greedy(f, js.constraints.budget(2, jnp.ones(4))).order[:2].tolist()
        [1, 3]
    """
    is_cosine = isinstance(similarity, str) and similarity == "cosine"
    require(
        is_cosine or callable(similarity),
        f'`similarity` must be "cosine" or a function of two rows, not {similarity!r}.',
    )
    require(not is_sparse(features), "`features` must be a dense matrix. Convert it first.")
    rows = as_array("features", features, float_type(features, None if is_cosine else similarity))
    require(rows.ndim == 2, f"`features` must be a matrix, but has shape {rows.shape}.")
    require_rows_and_columns("features", rows.shape)
    if isinstance(similarity, str):
        return checked(FeatureFacilities(_unit_rows(rows), None))
    row = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)
    function = UserFunction.of("similarity", similarity, "row", row)
    with tracing("similarity"):
        return checked(FeatureFacilities(rows, function))


@jit()
def _unit_rows(rows: Array) -> Array:
    """Scale each non-zero row to length 1. NaN stays NaN.

    Each row is first divided by its largest absolute entry, so that no square overflows.
    """
    largest = abs(rows).max(axis=1, keepdims=True)
    scaled = rows / jnp.where(largest == 0, 1, largest)
    squares = (scaled**2).sum(axis=1, keepdims=True)
    return scaled / jnp.sqrt(jnp.where(largest == 0, 1, squares))
