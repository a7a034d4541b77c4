"""A box: the packing set with no rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints._packing import Packing, finished
from jaxsub.constraints._protocol import Constraint, Projection
from jaxsub.numerics.arrays import as_array, common_length, dot, float_type
from jaxsub.numerics.matrix import Dense
from jaxsub.numerics.packing_set import Solution


class Box(Packing):
    """All points from `lower` to `upper`."""

    def warm_project(self, x: Array, state: Any) -> tuple[Projection, Any]:
        x = self._as_point("x", x)
        point = jnp.fmin(jnp.fmax(x, self.lower), self.upper)
        return Projection(point, ~(jnp.isnan(x).any() | jnp.isnan(self.margin.share))), state

    def _solve(self, c: Array, state: None) -> tuple[Solution, None]:
        z = jnp.where(c > 0, self.upper - self.lower, 0)
        return Solution(z, dot(c, z), jnp.bool_(True)), state


def box(lower: Any, upper: Any) -> Box:
    """Return the set `lower <= x <= upper`, which may reach below 0.

    Args:
        lower: A vector, or a scalar if `upper` is a vector.
        upper: A vector, or a scalar if `lower` is a vector.

    Example:
        >>> box(-1, jnp.ones(2)).project(jnp.array([0.5, -3.0])).tolist()
        [0.5, -1.0]
    """
    dtype, n = float_type(lower, upper), common_length(lower=lower, upper=upper)
    lower = as_array("lower", lower, dtype, (n,))
    upper = as_array("upper", upper, dtype, (n,), infinite=True)
    return finished(_box(lower, upper))


def enclosing_box(constraint: Constraint) -> Box:
    """Return the box from a set's `lower` to its `upper`."""
    return _box(constraint.lower, constraint.upper)


def _box(lower: Array, upper: Array) -> Box:
    no_rows = Dense(jnp.zeros((0, lower.size), lower.dtype))
    return Box(lower, upper, no_rows, jnp.zeros(0, lower.dtype), ("A", "b"))
