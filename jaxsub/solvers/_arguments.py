"""Checks on the arguments that several solvers take."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.constraints._box import Box
from jaxsub.constraints._packing import Packing
from jaxsub.numerics.arrays import as_array, float_type, require, rounding


def require_constraint(constraint: Any) -> None:
    """Refuse what is not a set."""
    require(
        isinstance(constraint, Constraint),
        f"Expected a set from `jaxsub.constraints`, but got {type(constraint).__name__}.",
    )


def require_box(box: Constraint) -> None:
    """Refuse a set with rows, for a solver that would ignore them."""
    require(
        isinstance(box, Box),
        f"This solver needs a `box`, but got {type(box).__name__}. `maximize` takes any set.",
    )


def require_rows(constraint: Constraint) -> None:
    """Refuse a user's own set, for a solver that reads the rows `A x <= b`."""
    require(
        isinstance(constraint, Packing),
        f"This solver needs a built-in set, but got {type(constraint).__name__}.",
    )


def as_point(name: str, x: Any, constraint: Constraint) -> Array:
    """Check a point that the caller gave. `None` stands for `lower`."""
    require_constraint(constraint)
    if x is None:
        return constraint.lower
    return as_array(name, x, float_type(x), constraint.lower.shape)


def as_member(name: str, x: Any, constraint: Constraint) -> Array:
    """Check a point that the caller gave, which must be in the set."""
    x = as_point(name, x, constraint)
    require(nearly_inside(constraint, x), f"`{name}` is not in the set.")
    return x


@jax.jit
def nearly_inside(constraint: Constraint, x: Array) -> Array:
    """Return whether `x` is in the set, within the tolerance that other solvers work to."""
    pulled, width = inside(constraint, x), constraint.upper - constraint.lower
    tolerance = 1e-5 * width.max() + 4 * rounding(x) * abs(x)
    return constraint.contains(pulled) & (abs(pulled - x) <= tolerance).all()


def inside(constraint: Constraint, x: Any) -> Array:
    """Return `x` in the set's float type, pulled inside it. `None` stands for `lower`."""
    if x is None:
        return constraint.lower
    x = jnp.asarray(x, constraint.lower.dtype)
    x = jnp.clip(jnp.where(jnp.isnan(x), constraint.lower, x), constraint.lower, constraint.upper)
    # A point that passes stays where it is: the least move could take it below a jump.
    return jnp.where(constraint.contains(x), x, constraint.pull_inside(x))
