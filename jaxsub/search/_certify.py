"""Proving how good a point is, wherever it came from."""

from jax import Array

from jaxsub._inputs.checks import require, require_count
from jaxsub._jax.compiling import compiled
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint
from jaxsub.constraints.integer_points import is_whole, require_whole_points
from jaxsub.constraints.membership import inside, nearly_inside
from jaxsub.objectives import Objective, as_objective
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.objectives.terms import assuming
from jaxsub.properties import Assumptions, as_properties
from jaxsub.search._learn import learn
from jaxsub.search._prove import Certificate, prove
from jaxsub.search._relax import relax
from jaxsub.search._stages import run_stages
from jaxsub.search._whole import certify_whole
from jaxsub.solvers.core.arguments import as_member
from jaxsub.solvers.core.driver import Outcome
from jaxsub.solvers.core.result import Result, Status, status_unless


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
        assume: The properties that you vouch for, as in `maximize`.
        effort: Multiplies the limit on the steps that tighten the bound.
        integer: Whether only whole-number points count, as in `maximize`. `x` must be one.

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
        require_whole_points(constraint)
        require(is_whole(x), "With `integer`, `x` must hold whole numbers.")
    return run_stages(certify_whole if integer else _certify, f, constraint, x, effort=effort)


def _certify(f: Objective, constraint: Constraint, given: Array, effort: int) -> Outcome:
    problem = learn(f, constraint, effort)
    outcome = _valued(f, constraint, given)
    proved = Certificate.of_nothing(problem)
    if (relaxed := relax(problem, [outcome.x], effort)) is not None:
        proved = proved.including(relaxed.bound, relaxed.assumed, 0)
    proved = prove(problem, outcome.x, outcome.x, outcome.history[0], proved, effort)
    return outcome.replace(upper_bound=proved.bound, assumed=proved.assumed, refuted=proved.refuted)


@compiled()
def _valued(f: Objective, constraint: Constraint, given: Array) -> Outcome:
    x = inside(constraint, given, vouched=True)
    status = status_unless(Status.INVALID_PROBLEM, nearly_inside(constraint, given))
    return Outcome("a given point, certified", x, f(x)[None], status=status)
