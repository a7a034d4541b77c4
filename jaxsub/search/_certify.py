"""Proving how good a point is, wherever it came from."""

import jax.numpy as jnp

from jaxsub._inputs.checks import require, require_count
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint
from jaxsub.constraints.integer_points import (
    has_integer_point,
    is_integer,
    require_integer_points,
    rounded_inwards,
)
from jaxsub.objectives import as_objective
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.objectives.terms import assuming
from jaxsub.properties import Assumptions, as_properties
from jaxsub.search.runner import solve_by
from jaxsub.search.stages import CERTIFY
from jaxsub.solvers.core.arguments import as_member
from jaxsub.solvers.core.result import Result


def certify(
    f: ScalarFunction,
    constraint: Constraint,
    x: PyTree,
    *,
    assume: Assumptions = None,
    effort: int = 1,
    integer: bool = False,
) -> Result:
    """Bound the optimum from a point that any solver found. The better the point, the tighter.

    Args:
        f: The objective.
        constraint: The set.
        x: A point of the set. An excess of up to 1e-5 of the box's width is removed.
        assume: The properties to assume, as in `maximize`.
        effort: Multiplies the limit on the steps that tighten the bound.
        integer: Whether only integer points count, as in `maximize`. `x` must be one.

    Returns:
        The result for `x`, with the least bound that can be proved, or `inf`.

    Examples:
        >>> f = lambda x: jnp.log1p(x).sum()
        >>> limit = js.constraints.budget(1, jnp.ones(2))
        >>> round(float(js.certify(f, limit, [0.6, 0.4]).proved_share), 2)
        0.99
    """
    f = assuming(as_objective(f), as_properties(assume))
    x, effort = as_member("x", x, constraint), require_count("effort", effort)
    if integer:
        require_integer_points(constraint)
        require(is_integer(x), "With `integer`, `x` must hold whole numbers.")
        rounded = rounded_inwards(constraint.replace(point_shape=None))[0]
        nearest = jnp.round(x).astype(rounded.lower.dtype)
        require(has_integer_point(rounded, nearest), "`x` is not in the set.")
    return solve_by(CERTIFY, f, constraint, start=x, effort=effort, integer=bool(integer))
