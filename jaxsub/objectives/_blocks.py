"""The paper's building blocks: submodular functions made from a function of one number."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsub.numerics.arrays import (
    Flag,
    as_array,
    common_length,
    dot,
    float_type,
    require,
    set_at,
    take,
)
from jaxsub.numerics.convert import as_matrix
from jaxsub.numerics.matrix import Matrix
from jaxsub.numerics.pytree import checked, static
from jaxsub.numerics.search import Best
from jaxsub.objectives._curve import Curve, as_curve, poles
from jaxsub.objectives._function import Assumptions, as_properties
from jaxsub.objectives._oracles import best_if_convex
from jaxsub.objectives._pooled import Pooled
from jaxsub.objectives._protocol import Coordinate, Objective, Properties, as_point, is_non_negative


class ConcaveOfLinear(Pooled):
    """Each linear form is a pool."""

    phi: Curve

    def __call__(self, x: Array) -> Array:
        x = as_point(x, self.size, self.pool_weights)
        values, signs = self.phi.without_poles(self.matrix.transposed_dot(x))
        return dot(self.pool_weights, values) + poles(x, self.matrix.dot(self.pool_weights * signs))

    def requirements(self) -> dict[str, Flag]:
        return {
            "`A` has a negative entry.": is_non_negative(self.matrix.values),
            "`weights` must not be negative.": is_non_negative(self.pool_weights),
        }

    def properties(self, lower: Array, upper: Array) -> Properties:
        concave = self.phi.sample(*map(self.matrix.transposed_dot, (lower, upper))).seems_concave()
        rising = (self._least_slopes(lower, upper) >= 0).all()
        return Properties(concave, concave, concave & rising, concave)

    def magnitude(self, lower: Array, upper: Array) -> Array:
        low, high = (abs(self.phi(self.matrix.transposed_dot(x))) for x in (lower, upper))
        return dot(self.pool_weights, low + high)

    def _share(self, entries: Array, z: Array) -> Array:
        return entries * z

    def _worth(self, levels: Array) -> Array:
        return self.phi(levels)


def concave_of_linear(A: Any, phi: Callable[[Array], Any], weights: Any = 1.0) -> Objective:
    """Return `f(x) = sum_j weights_j * phi((A x)_j)`.

    It is DR-submodular and concave, and monotone where `phi` rises. A step along a coordinate
    costs one column.

    Args:
        A: A non-negative matrix, dense or sparse, with a row for each linear form.
        phi: A concave function of one number. That is your word, tested on a grid only.
        weights: The non-negative weight of each form.

    Example:
        >>> f = concave_of_linear([[1, 3], [0, 9]], jnp.sqrt)
        >>> float(f(jnp.ones(2)))
        5.0
    """
    dtype = float_type(A, phi, weights)
    matrix = as_matrix("A", A, dtype, transpose=True)
    weights = as_array("weights", weights, dtype, matrix.shape[1:])
    return checked(
        ConcaveOfLinear(matrix, weights, jnp.ones(1, dtype), as_curve("phi", phi, dtype))
    )


class ConvexOfDifferences(Objective):
    """The weights are kept by rows and by columns, and the oracle's cache is `x`."""

    outgoing: Matrix
    incoming: Matrix
    phi: Curve

    def __call__(self, x: Array) -> Array:
        x = as_point(x, self.size, self.outgoing.values)
        first, second = self.outgoing.indices()
        return (self.outgoing.values * self.phi(take(x, first) - take(x, second))).sum()

    @property
    def size(self) -> int:
        return self.outgoing.shape[0]

    def requirements(self) -> dict[str, Flag]:
        return {"`weights` has a negative entry.": is_non_negative(self.outgoing.values)}

    def properties(self, lower: Array, upper: Array) -> Properties:
        convex = self.phi.sample(*_differences(lower, upper)).seems_convex()
        return Properties(convex, dr_submodular=False, monotone=False, concave=False)

    def magnitude(self, lower: Array, upper: Array) -> Array:
        return self.outgoing.values.sum() * self.phi.sample(*_differences(lower, upper)).peak()

    def cache(self, x: Array) -> Array:
        return x

    def gain(self, cache: Array, at: Coordinate, z: Array) -> Array:
        def along(edges: Matrix, sign: int) -> Array:
            def change(neighbours: Array, w: Array) -> Array:
                other = take(cache, neighbours)
                rise = self.phi(sign * (z - other)) - self.phi(sign * (at.current - other))
                return jnp.where((w == 0) | (neighbours == at.i), 0, w * rise)

            return edges.row(at.i).sum(change)

        return along(self.outgoing, 1) + along(self.incoming, -1)

    def best(self, cache: Array, at: Coordinate) -> Best:
        return best_if_convex(self, cache, at)

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        return set_at(cache, at.i, z)


def _differences(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the largest difference between two coordinates."""
    widest = upper.max() - lower.min()
    return -widest, widest


def convex_of_differences(weights: Any, phi: Callable[[Array], Any]) -> Objective:
    """Return `f(x) = sum_ij weights_ij * phi(x_i - x_j)`.

    It is submodular and convex. A step along a coordinate is exact, and costs one neighbourhood.

    Args:
        weights: A square, non-negative matrix, dense or sparse. A symmetric one counts each pair
            in both directions.
        phi: A convex function of one number. That is your word, tested on a grid only.

    Example:
        >>> f = convex_of_differences([[0, 2], [0, 0]], jnp.square)
        >>> float(f(jnp.array([1.0, 4.0])))
        18.0
    """
    dtype = float_type(weights, phi)
    outgoing = as_matrix("weights", weights, dtype)
    rows, columns = shape = outgoing.shape
    require(rows == columns, f"`weights` must be square, but has shape {shape}.")
    incoming = as_matrix("weights", weights, dtype, transpose=True)
    return checked(ConvexOfDifferences(outgoing, incoming, as_curve("phi", phi, dtype)))


class Separable(Objective):
    """The oracle needs no cache."""

    phi: Curve
    weights: Array
    assumed: Properties = static()

    def __call__(self, x: Array) -> Array:
        x = as_point(x, self.size, self.weights)
        # A weight of 0 must not meet an infinite slope.
        return dot(self.weights, self.phi(jnp.where(self.weights == 0, lax.stop_gradient(x), x)))

    @property
    def size(self) -> int:
        return self.weights.size

    def requirements(self) -> dict[str, Flag]:
        return {"`weights` must be finite.": jnp.isfinite(self.weights)}

    def properties(self, lower: Array, upper: Array) -> Properties:
        samples, keeps_shape = self.phi.sample(lower, upper), (self.weights >= 0).all()
        said = self.assumed.concave or self.assumed.dr_submodular
        concave = keeps_shape & samples.seems_concave() if said else self.assumed.concave
        said = self.assumed.monotone
        monotone = keeps_shape & samples.seems_rising() if said else said
        return Properties(True, concave, monotone, concave)

    def magnitude(self, lower: Array, upper: Array) -> Array:
        return abs(self.weights).sum() * self.phi.sample(lower, upper).peak()

    def cache(self, x: Array) -> None:
        return None

    def gain(self, cache: None, at: Coordinate, z: Array) -> Array:
        return take(self.weights, at.i) * (self.phi(z) - self.phi(at.current))

    def update(self, cache: None, at: Coordinate, z: Array) -> None:
        return None


def separable(
    phi: Callable[[Array], Any], weights: Any, *, assume: Assumptions = None
) -> Objective:
    """Return `f(x) = sum_i weights_i * phi(x_i)`, which is submodular whatever `phi` is.

    A step along a coordinate is a search of `phi` alone.

    Args:
        phi: A function of one number.
        weights: A vector with an entry for each variable.
        assume: What you vouch for in `phi`: `"concave"`, `"monotone"` or both. It is tested on a
            grid only, and passes to `f` if no weight is negative.

    Example:
        >>> f = separable(jnp.sqrt, [1, 2], assume=["concave", "monotone"])
        >>> float(f(jnp.array([4.0, 9.0])))
        8.0
    """
    dtype = float_type(phi, weights)
    weights = as_array("weights", weights, dtype, (common_length(weights=weights),))
    return checked(Separable(as_curve("phi", phi, dtype), weights, as_properties(assume)))
