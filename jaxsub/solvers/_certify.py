"""Proving how good a point is, wherever it came from."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics.arrays import require_count
from jaxsub.objectives import Objective, Properties
from jaxsub.objectives._function import Assumptions, as_properties
from jaxsub.solvers._arguments import as_member, inside, nearly_inside
from jaxsub.solvers._bounds import least_bound
from jaxsub.solvers._driver import Function, Outcome, fault, solve, worst
from jaxsub.solvers._knowledge import establish
from jaxsub.solvers._result import Result, Status


def certify(
    f: Function, constraint: Constraint, x: Any, *, assume: Assumptions = None, effort: int = 1
) -> Result:
    """Bound the optimum from a point that any solver found. The better the point, the tighter.

    Args:
        f: The objective.
        constraint: The set.
        x: A point of the set. An excess of up to 1e-5 of the box's width is removed.
        assume: The properties that you vouch for, as in `maximize`.
        effort: Multiplies the limit on the steps that tighten the bound.

    Returns:
        The result for `x`, with the least bound that can be proved, or `inf`.

    Example:
        >>> f = lambda x: jnp.log1p(x).sum()
        >>> limit = js.constraints.budget(1, jnp.ones(2))
        >>> round(float(js.certify(f, limit, [0.6, 0.4], assume="concave").proved_share), 2)
        0.94
    """
    x, effort = as_member("x", x, constraint), require_count("effort", effort)
    return solve(_run, f, constraint, x, assumed=as_properties(assume), effort=effort)


def _run(
    f: Objective, constraint: Constraint, given: Array, assumed: Properties, effort: int
) -> Outcome:
    x, (known, credible) = inside(constraint, given), establish(f, constraint, assumed)
    bound, consistent = least_bound(f, constraint, x, known, effort)
    status = worst(
        fault(Status.VIOLATED_ASSUMPTION, jnp.logical_and(credible, consistent)),
        fault(Status.INVALID_PROBLEM, nearly_inside(constraint, given)),
    )
    return Outcome("a given point, certified", x, f(x)[None], bound, status)
