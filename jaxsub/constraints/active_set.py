"""The constraints that are active at a stationary point, and their Lagrange multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax.compiling import compiled
from jaxsub.constraints._protocol import Constraint, rows_of
from jaxsub.constraints.steps import finite_gradient, projected_step
from jaxsub.numerics.arrays import dot, ratio
from jaxsub.numerics.matrices.operators import Operator
from jaxsub.numerics.rounding import eps, tolerance
from jaxsub.objectives import Objective
from jaxsub.objectives.gradients import value_and_inner_gradient


class ActiveSet(NamedTuple):
    """The constraints that are active at a stationary point, with their Lagrange multipliers.

    Attributes:
        at_lower: The coordinates that are at their lower bound.
        at_upper: The coordinates that are at their upper bound.
        tight: The linear constraints that are active.
        y: The multipliers of the linear constraints.
        reduced_costs: The gradient minus `A.T @ y`: the multiplier of each coordinate's own bound.
        sizes: The scale of each coordinate.
    """

    at_lower: Array
    at_upper: Array
    tight: Array
    y: Array
    reduced_costs: Array
    sizes: Array

    def limits_met(self, constraint: Constraint) -> Array:
        """Return the active bound of each coordinate, or 0."""
        upper = jnp.where(self.at_upper, constraint.upper, 0)
        return jnp.where(self.at_lower, constraint.lower, upper)

    def room(self, constraint: Constraint, x: Array) -> Array:
        """Return the slack of the active linear constraints at `x`, and 0 for the others."""
        rows = rows_of(constraint)
        return jnp.where(self.tight, rows.b - rows.A.dot(x), 0)

    def lagrangian(self, constraint: Constraint, x: Array) -> Array:
        """Return the part of the Lagrangian that depends on the set's data."""
        of_rows = dot(self.y, self.room(constraint, x))
        return of_rows + dot(self.reduced_costs, self.limits_met(constraint))


@compiled()
def active_set(f: Objective, constraint: Constraint, x: Array) -> ActiveSet:
    """Find the multipliers: a gradient step from a stationary point projects back onto it.

    Where several would do, the projection gives the least, the marginal value of one more unit.
    """
    f, constraint, x = lax.stop_gradient((f, constraint, x))
    box, rows = constraint.tightened(), rows_of(constraint)
    lower, upper = constraint.lower, constraint.upper
    slopes = finite_gradient(value_and_inner_gradient(f, x, box.lower, box.upper)[1])
    near = 4 * eps(x) * abs(x)
    low, high = x - lower <= near, upper - x <= near
    sizes = jnp.where(low | high, box.upper - lower, x - lower)
    # Each coordinate steps by its own size, unless its slope is next to nothing.
    effects = abs(slopes) * sizes
    least_effect = (effects * (~low).astype(x.dtype)).max() / 1000
    scale = ratio(sizes, jnp.sqrt(jnp.maximum(effects, least_effect)))
    one, nothing = jnp.ones((), x.dtype), jnp.zeros_like(rows.b)
    y = projected_step(constraint, box, x, slopes, scale, one, nothing)[1]

    terms = rows.A.map(abs).dot(abs(x) + abs(lower))
    full = rows.b - rows.A.load(x) <= 16 * tolerance(x) * terms
    if rows.groups is not None or rows.equal is None:
        alone = ~low & ~high & (box.upper - x <= 16 * tolerance(x) * (x - lower))
        y += _moved_to_rows(rows.A, full, jnp.where(alone, slopes - rows.A.transposed_dot(y), 0))
    tight = (y > 0) & full
    tight = tight if rows.equal is None else tight | rows.equal
    y = jnp.where(tight, y, 0)
    reduced = slopes - rows.A.transposed_dot(y)
    at_upper = high & (~low | (reduced > 0))
    at_lower = low & ~at_upper
    reduced = jnp.where(at_upper, jnp.maximum(reduced, 0), jnp.minimum(reduced, 0))
    return ActiveSet(at_lower, at_upper, tight, y, reduced, sizes)


def _moved_to_rows(A: Operator, full: Array, reduced: Array) -> Array:
    """If one coordinate saturates a row, move its multiplier from its own bound to the row."""
    num_rows = A.map(jnp.sign).transposed_dot(full.astype(reduced.dtype))
    shares = ratio(jnp.maximum(reduced, 0), num_rows)
    costs = A.dot((shares > 0).astype(reduced.dtype))
    return jnp.where(full, ratio(A.map(jnp.sign).dot(shares), costs), 0)
