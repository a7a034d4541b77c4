"""Finding the cheapest point that reaches a target by bisecting a budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsub._inputs.checks import Numbers, as_array, require
from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.derivatives import with_derivative_of
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint, rows_of
from jaxsub.constraints.derived import with_budget
from jaxsub.constraints.integer_points import require_integer_points, rounded_inwards
from jaxsub.numerics.rounding import accurate_dot, allowance, eps, rounded_up, total
from jaxsub.objectives import Objective, ScalarFunction, as_objective
from jaxsub.objectives.terms import assuming
from jaxsub.properties import Assumptions, as_properties
from jaxsub.search._cost_result import CostResult
from jaxsub.search.runner import solve_by
from jaxsub.search.stages import MAXIMIZE
from jaxsub.solvers.core.arguments import as_vector, require_down_closed
from jaxsub.solvers.core.driver import is_concrete
from jaxsub.solvers.core.preparation import prepare
from jaxsub.solvers.core.result import Result, Status, status_after

_MAX_SOLVES = 100
# The search for a larger lower bound ends when it could close at most this fraction of the gap.
_WORTHWHILE = 0.02


class _Problem(NamedTuple):
    """The data that stay fixed during the bisection.

    Attributes:
        spacing: 1 if the problem is an integer problem with integer costs, and otherwise 0.
        cheapest: The cost of the cheapest point of the set. No smaller budget may be tried.
    """

    f: Objective
    constraint: Constraint
    cost: Array
    target: Array
    spacing: Array
    cheapest: Array


class _Search(NamedTuple):
    """The state of two bisections on the budget.

    The search for the cheapest point narrows the interval from `failed` to `reached`. The search
    for the lower bound narrows the interval from `proved` to `unproved`.

    Attributes:
        budget: The budget to try next.
        x: The cheapest known point that reaches the target. Until there is one, the best point.
        failed: The largest budget at which no point was found to reach the target.
        reached: The smallest budget at which such a point was found, or `inf`.
        proved: A lower bound on the cost of every point that reaches the target.
        unproved: The smallest budget, from `proved` upwards, at which the upper bound was not below
            the target.
        maximum: The upper bound on the objective over the original set.
    """

    budget: Array
    x: Array
    value: Array
    failed: Array
    reached: Array
    proved: Array
    unproved: Array
    maximum: Array
    assumed: Array
    status: Array
    num_solves: Array
    running: Array


def minimize_cost(
    f: ScalarFunction,
    constraint: Constraint,
    target: Numbers,
    *,
    cost: PyTree = 1.0,
    integer: bool = False,
    assume: Assumptions = None,
) -> CostResult:
    """Minimise `cost @ x` over a set subject to `f(x) >= target`, and bound the minimum cost.

    `minimize_cost` adds a budget constraint to the set and bisects on the budget, with about 20 to
    40 calls of `maximize`. If the upper bound for some budget is below the target, that budget is a
    lower bound on the cost. The quality of the point and of the bound therefore depends on that of
    `maximize`, and the point need not be optimal.

    The result's `x` and `lower_bound` have no derivative. Its `value` and `cost` are differentiated
    with `x` held fixed.

    Args:
        f: The objective: a JAX function from a point to a scalar, or a built-in objective.
        constraint: A feasible set with linear constraints. Their matrix is copied into a dense one.
        target: The value that `f` must reach.
        cost: The non-negative cost of one unit of each coordinate. A scalar applies to all of them.
        integer: Whether to minimise over integer points only. The set must then be down-closed.
        assume: The properties of `f` to assume without proof, as in `maximize`.

    Returns:
        A `CostResult` with the point, its value and cost, and a lower bound on the minimum cost.

    Raises:
        ValueError: If no point is found that reaches the target. The message gives the best value
            found and the upper bound on `f`. With traced data, the status is `INVALID_PROBLEM`
            instead, and `lower_bound` is `inf` if the target is proved to be unreachable.

    Examples:
        >>> f = lambda x: jnp.log1p(x).sum()
        >>> result = js.minimize_cost(f, js.constraints.box(0, jnp.full(2, 9.0)), jnp.log(4))
        >>> round(float(result.cost), 2), round(float(result.lower_bound), 2)
        (2.0, 2.0)
    """
    cost = as_vector("cost", cost, constraint)
    f, flat = prepare(assuming(as_objective(f), as_properties(assume)), constraint, (target, cost))
    rows_of(flat)
    dtype, valid = flat.lower.dtype, jnp.bool_(True)
    target = as_array("target", target, dtype, ())
    cost = as_array("cost", cost, dtype, flat.lower.shape)
    require(cost >= 0, "`cost` has a negative entry.")
    if integer:
        require_integer_points(constraint)
        require_down_closed(constraint)
        flat, valid = rounded_inwards(flat)
    spacing, search = _begin(f, flat, cost, target, valid, bool(integer))
    problem = lax.stop_gradient(_Problem(f, flat, cost, target, spacing, search.failed))
    least = search.proved

    def advance(now: _Search) -> _Search:
        limited = with_budget(problem.constraint, problem.cost, now.budget)
        found = solve_by(MAXIMIZE, problem.f, limited, jax.random.key(0), integer=bool(integer))
        if found.stopped is not None:
            raise KeyboardInterrupt
        return _narrowed(problem, now, found)

    if is_concrete(f, flat, (cost, target)):
        while search.running:
            search = advance(search)
        _require_reached(problem, search)
    else:
        search = loops.while_loop(lambda now: now.running, advance, search)
    result = _conclude(f, cost, target, search, least)
    return result.replace(x=constraint.unflatten(result.x))


@compiled("integer")
def _begin(
    f: Objective, constraint: Constraint, cost: Array, target: Array, valid: Array, integer: bool
) -> tuple[Array, _Search]:
    """Return `_Problem.spacing` and the initial state of the search.

    The search starts at the cheapest point. Its first budget is so large that it excludes no point.
    """
    # The test is exact, because any tolerance would mistake tiny costs for the integer 0.
    spacing = (integer & (cost == jnp.round(cost)).all()).astype(cost.dtype)
    cheapest = constraint.linear_maximize(-cost)[0].point
    least = -constraint.outer_set().linear_maximize(-cost)[0].bound
    least = jnp.where(spacing > 0, jnp.ceil(least), least)
    most = total(rounded_up(cost * constraint.outer_set().upper, allowance(cost)))
    valid &= (cost >= 0).all() & jnp.isfinite(cost).all() & jnp.isfinite(target)
    zero, infinity = jnp.int32(0), jnp.full_like(target, jnp.inf)
    return spacing, _Search(
        budget=most,
        x=cheapest,
        value=f(cheapest),
        failed=accurate_dot(cost, cheapest),
        reached=jnp.where(f(cheapest) >= target, accurate_dot(cost, cheapest), jnp.inf),
        proved=least,
        unproved=infinity,
        maximum=infinity,
        assumed=zero,
        status=jnp.asarray(status_after(zero, invalid=~valid)),
        num_solves=zero,
        running=jnp.bool_(True),
    )


@compiled()
def _narrowed(problem: _Problem, now: _Search, found: Result) -> _Search:
    """Narrow both intervals with the result for `now.budget`, and choose the next budget."""
    _, constraint, cost, target, spacing, _ = problem
    is_first, spent = now.num_solves == 0, accurate_dot(cost, found.x)
    is_usable = (found.status <= Status.VIOLATED_ASSUMPTION) & constraint.contains(found.x)
    reaches = is_usable & (found.value >= target)
    is_better = jnp.where(reaches, spent < now.reached, now.reached == jnp.inf)
    reached = jnp.where(
        reaches, jnp.minimum(now.reached, jnp.minimum(spent, now.budget)), now.reached
    )
    is_excluded = found.upper_bound < target
    # The second budget may leave only points at which `f` is -inf, and then it gives no bound. That
    # says nothing about the bounds at larger budgets.
    is_unproved = ~is_excluded & ((now.num_solves != 1) | (found.upper_bound < jnp.inf))
    unproved = jnp.where(is_unproved, jnp.minimum(now.unproved, now.budget), now.unproved)
    # Excluding a budget also excludes the smaller ones, even if their own bounds were too loose.
    unproved = jnp.where(is_excluded & (unproved <= now.budget), jnp.inf, unproved)
    # Above `2 / eps`, adding 1 may round upwards, which would make the lower bound false.
    has_next = (spacing > 0) & (abs(now.budget) * eps(now.budget) < 2)
    beyond = jnp.where(has_next, jnp.floor(now.budget) + 1, now.budget)
    # A small budget may leave only points at which `f` is -inf. That does not make the problem
    # invalid, so only the first solve, which covers all of the set, reports such a failure.
    is_fault = (found.status == Status.VIOLATED_ASSUMPTION) | (is_first & ~is_usable)
    now = now._replace(
        x=jnp.where(is_better, found.x, now.x),
        value=jnp.where(is_better, found.value, now.value),
        failed=jnp.where(reaches | is_first, now.failed, jnp.maximum(now.failed, now.budget)),
        reached=reached,
        proved=jnp.where(is_excluded, jnp.maximum(now.proved, beyond), now.proved),
        unproved=jnp.minimum(unproved, reached),
        maximum=jnp.where(is_first, found.upper_bound, now.maximum),
        assumed=now.assumed | jnp.where(is_excluded, found._assumed, 0),
        status=jnp.maximum(now.status, jnp.where(is_fault, found.status, 0)),
        num_solves=now.num_solves + 1,
    )
    return _with_next_budget(problem, now)


def _with_next_budget(problem: _Problem, now: _Search) -> _Search:
    """Bisect the interval for the point until it is narrow, and then the interval for the bound."""
    is_discrete, accuracy = problem.spacing > 0, max(32 * eps(now.budget), 1e-8)

    def is_open(low: Array, high: Array) -> Array:
        size = abs(high) + accurate_dot(problem.cost, abs(problem.constraint.lower))
        return high - low > accuracy * jnp.where(is_discrete, size / 16, size)

    def middle(low: Array, high: Array) -> Array:
        """Return the midpoint, or a geometric mean if the ends differ by a large factor."""
        near, far = low - problem.cheapest, high - problem.cheapest
        geometric = problem.cheapest + jnp.sqrt(jnp.maximum(near, far / 256)) * jnp.sqrt(far)
        mean = jnp.where(near < far / 4, geometric, low / 2 + high / 2)
        return jnp.where(is_discrete, jnp.floor(mean), mean)

    untried = now.failed + problem.spacing
    for_point = is_open(untried, now.reached)
    proved = jnp.maximum(now.proved, problem.cheapest)
    is_worthwhile = now.unproved - proved > _WORTHWHILE * (now.reached - proved)
    for_bound = is_open(proved, now.unproved) & is_worthwhile
    budget = jnp.where(for_point, middle(untried, now.reached), middle(proved, now.unproved))
    if problem.constraint.is_down_closed:  # Coordinates that cost nothing may reach the target.
        budget = jnp.where(now.num_solves == 1, now.failed, budget)
        for_point |= (now.num_solves == 1) & (now.failed < now.reached)
    can_go_on = (now.reached < jnp.inf) & (now.status < Status.NON_FINITE)
    running = (for_point | for_bound) & can_go_on & (now.num_solves < _MAX_SOLVES)
    return now._replace(budget=budget, running=running)


def _require_reached(problem: _Problem, search: _Search) -> None:
    if search.reached < jnp.inf or search.status >= Status.NON_FINITE:
        return
    target, maximum = float(problem.target), float(search.maximum)
    verdict = "cannot be reached" if maximum < target else "was not reached"
    proved = f"is proved to be at most {maximum:.7g}" if maximum < np.inf else "has no proved bound"
    raise ValueError(
        f"The `target` of {target:.7g} {verdict}. The maximum of `f` on the set {proved}, and the "
        f"best value that was found is {float(search.value):.7g}."
    )


@compiled(differentiable=True)
def _conclude(
    f: Objective, cost: Array, target: Array, search: _Search, least: Array
) -> CostResult:
    """Build the result from the final state of the search.

    After a failure, the lower bound falls back to `least`, which bounds the cost of every point of
    the set.
    """
    is_missed = (search.reached == jnp.inf) & (search.status < Status.NON_FINITE)
    margin = allowance(cost) * accurate_dot(lax.stop_gradient(cost), abs(search.x))
    is_refuted = (search.reached < search.proved - 2 * margin) & (search.assumed != 0)
    status = status_after(search.status, violated=is_refuted)
    is_sound = status == Status.SUCCESS
    spent = accurate_dot(cost, search.x)
    bound = jnp.where(is_sound, search.proved, least)
    bound = jnp.where(is_missed, bound, jnp.minimum(bound, lax.stop_gradient(spent)))
    bound = jnp.where(is_sound & is_missed & (search.maximum < target), jnp.inf, bound)
    return CostResult(
        x=search.x,
        value=with_derivative_of(search.value, f(search.x)),
        cost=spent,
        lower_bound=jnp.where(search.status == Status.INVALID_PROBLEM, -jnp.inf, bound),
        status=jnp.asarray(status_after(status, invalid=is_missed)),
        _assumed=jnp.where(is_sound, search.assumed, 0),
    )
