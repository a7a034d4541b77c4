"""A gradient step, projected in the metric of its own step sizes."""

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint, OracleState
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.rounding import eps


def finite_gradient(gradient: Array) -> Array:
    """Replace NaN by 0, and clip infinite derivatives to a size that does not overflow."""
    steepest = float(jnp.finfo(gradient.dtype).max) ** 0.75
    return jnp.clip(jnp.nan_to_num(gradient), -steepest, steepest)


def coordinate_units(constraint: Constraint) -> Array:
    """Return each coordinate's range. A set's own projection is Euclidean, so it needs one unit."""
    box = constraint.tightened()
    width = box.upper - box.lower
    return jnp.full_like(width, width.max()) if constraint.linear_rows() is None else width


def projected_step(
    constraint: Constraint,
    box: Constraint,
    x: Array,
    gradient: Array,
    scale: Array,
    factor: Array,
    multipliers: OracleState,
) -> tuple[Array, OracleState]:
    """Move from `x` by `factor * scale**2` times the gradient, and project.

    Returns:
        The point, and the multipliers of any rows. `multipliers` is a first guess at them.
    """
    target = x + factor * (gradient * scale) * scale
    if constraint.is_box:
        return jnp.clip(target, box.lower, box.upper), multipliers
    if (rows := constraint.linear_rows()) is None:
        (x, _), state = constraint.warm_project(target, multipliers)
        return x, state

    width = box.upper - box.lower
    largest = ratio(scale, width).max()
    # A common factor leaves the projection as it is, and this one keeps its numbers in range.
    units = jnp.maximum(ratio(scale, largest), eps(scale) ** 2 * width)
    per_multiplier = factor * largest * largest
    guess = jnp.nan_to_num(multipliers * per_multiplier, posinf=0, neginf=0)
    x, _, y = rows.project(target, units, box.lower, box.upper, guess, fallback=x)
    return x, jnp.nan_to_num(ratio(y, per_multiplier), posinf=0, neginf=0)
