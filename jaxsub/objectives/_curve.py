"""A caller's function of one number, and a cheap test of the shape that they promise for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsub.numerics.arrays import eps, ratio
from jaxsub.numerics.pytree import Node
from jaxsub.numerics.search import grid
from jaxsub.objectives._function import as_pytree, require_scalar

_NUM_SAMPLES = 65


class Curve(Node):
    """A scalar function that applies to each entry of an array, and keeps the array's type."""

    function: Callable[[Array], Any]

    def __call__(self, u: Array) -> Array:
        return jax.vmap(self.function)(u.ravel()).reshape(u.shape).astype(u.dtype)

    def without_poles(self, u: Array) -> tuple[Array, Array]:
        """Return values whose derivative leaves out infinite slopes, and the signs of those."""
        fixed = lax.stop_gradient(u)
        values, slopes = jax.jvp(self, (fixed,), (jnp.ones_like(fixed),))
        steep = jnp.isinf(slopes)
        signs = jnp.where(steep, jnp.sign(lax.stop_gradient(slopes)), 0)
        return jnp.where(steep, values, self(jnp.where(steep, fixed, u))), signs

    def sample(self, lows: Array, highs: Array) -> "Samples":
        """Evaluate on a grid that spans all the intervals from `lows` to `highs`."""
        low, high = (lows.min(), highs.max()) if lows.size else (lows.sum(), highs.sum())
        points = grid(low, high, _NUM_SAMPLES)
        values = self(points)
        steepest = ratio(abs(jnp.diff(values)).max(), points[1] - points[0])
        # The 1 allows for terms that cancel inside the function, as in `1 - exp(-u)`.
        scale = 1 + abs(values).max() + steepest * abs(points).max()
        return Samples(values, jnp.where(scale < jnp.inf, 16 * eps(values) * scale, jnp.nan))


class Samples(Node):
    """Evenly spaced values of a curve. They can refute a promise, but not prove it."""

    values: Array
    tolerance: Array

    def seems_rising(self) -> Array:
        return (jnp.diff(self.values) >= -self.tolerance).all()

    def seems_concave(self) -> Array:
        return (jnp.diff(self.values, 2) <= self.tolerance).all()

    def seems_convex(self) -> Array:
        return (jnp.diff(self.values, 2) >= -self.tolerance).all()

    def peak(self) -> Array:
        return abs(self.values).max()


@jax.custom_jvp
def poles(x: Array, signs: Array) -> Array:
    """Return 0, with a gradient in `x` that is infinite wherever `signs` is not 0.

    Adding this last keeps an infinite slope, as of a root at 0, from meeting a factor of 0.
    """
    return jnp.zeros_like(x).sum()


@poles.defjvp
def _poles_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, signs = primals
    slopes = jnp.where(signs == 0, 0, jnp.copysign(jnp.inf, lax.stop_gradient(signs)))
    return poles(x, signs), (slopes.astype(x.dtype) * tangents[0]).sum()


def as_curve(name: str, function: Callable[[Array], Any], dtype: DTypeLike) -> Curve:
    """Convert the argument called `name`."""
    function = as_pytree(function, name)
    require_scalar(name, function, jax.ShapeDtypeStruct((), dtype))
    return Curve(function)
