"""One call that picks the methods, polishes their points and proves how good the best one is."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._inputs.checks import as_key, require, require_count
from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled, is_eager
from jaxsub._jax.flags import both, choose, either, negated
from jaxsub._jax.host import bookkeeping, namespace, on_host
from jaxsub._jax.rehearsal import compiling_ahead
from jaxsub._jax.types import Flag, PyTree, is_traced
from jaxsub.bounds import concave
from jaxsub.constraints import Constraint
from jaxsub.constraints.integer_points import require_whole_points
from jaxsub.constraints.membership import inside
from jaxsub.objectives import Objective, as_objective
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.objectives.terms import assuming
from jaxsub.properties import Assumptions, Fact, as_properties
from jaxsub.search._guaranteed import SMALL, run_methods
from jaxsub.search._learn import learn
from jaxsub.search._polish import polish
from jaxsub.search._prove import Certificate, prove
from jaxsub.search._relax import relax
from jaxsub.search._stages import Problem, run_stages, values_at
from jaxsub.search._starts import more_starts, num_starts
from jaxsub.search._whole import maximize_whole
from jaxsub.search.branch.goal import NEEDS_CONCRETE_DATA, Goal, show_once
from jaxsub.search.branch.queue import close_gap
from jaxsub.solvers.core.arguments import as_point, rows_of
from jaxsub.solvers.core.driver import Outcome
from jaxsub.solvers.core.result import Result, Status, status_unless
from jaxsub.solvers.implicit.multipliers import with_multipliers


def maximize(
    f: ScalarFunction,
    constraint: Constraint,
    *,
    key: Array | None = None,
    assume: Assumptions = None,
    effort: int = 1,
    start: PyTree = None,
    integer: bool = False,
    gap: float | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Return the best point that can be found, and the least bound that can be proved.

    It runs the guaranteed methods that suit the objective's properties, adds a multi-start search,
    and polishes every point. So it is never worse than those methods are with their defaults.
    Where no guarantee applies, `method` says so, and the bound may be `inf`.

    Args:
        f: The objective.
        constraint: The set.
        key: Draws the starts. `None` stands for `jax.random.key(0)`.
        assume: The properties that you vouch for, among `"submodular"`, `"dr_submodular"`,
            `"monotone"` and `"concave"`. Built-in objectives know their own, and those of a plain
            function are proved from its code where `check.prove` can. What is left is tested
            cheaply. If one is refuted, the search goes on as it would without it,
            `result.refuted` names it, and nothing is proved.
        effort: Multiplies the number of starts and the limits on steps.
        start: A point to polish beside the others, so the result is no worse. One that is outside
            the set is first pulled inside.
        integer: Whether only whole-number points count, in the answer and in the bound. With an
            `upper` of 1, that chooses a subset. The set must be one that `lazy_greedy` takes.
        gap: Go on, by branch and bound, until `upper_bound - value <= gap * abs(upper_bound)`.
            `result.stopped` says why it ended. Ctrl-C then returns the best point and bound so far.
        time_limit: Go on for at most so many seconds from the call, compiling included. The answer
            that the defaults give is always finished first.
        progress: Show the value, the bound and the gap while it goes on. These three need concrete
            data, and a set of linear constraints.

    Returns:
        The result. Its history holds the best value at `lower`, after the guaranteed methods, and
        after the search. The gradient of its value in the set's limits is their multipliers, or 0
        with `integer`.

    Examples:
        >>> f = js.objectives.quadratic([[-2, -1], [-1, -2]], [3, 3])
        >>> result = js.maximize(f, js.constraints.budget(1, jnp.ones(2)))
        >>> round(float(result.value), 3), round(float(result.proved_share), 3), result.method
        (2.25, 1.0, 'Frank-Wolfe, polished')
    """
    key = jax.random.key(0) if key is None else as_key(key)
    start = None if start is None else as_point("start", start, constraint)
    f = assuming(as_objective(f), as_properties(assume))
    effort = require_count("effort", effort)
    goal = Goal.of(gap, time_limit, progress)
    if goal is not None or progress:
        require(not is_traced((f, constraint, key, start)), NEEDS_CONCRETE_DATA)
    if goal is not None:
        rows_of(constraint)
    if integer:
        require_whole_points(constraint)
    run = maximize_whole if integer else _maximize
    result = run_stages(run, f, constraint, key, start, effort=effort, goal=goal)
    if progress and goal is None:
        show_once(float(result.value), float(result.upper_bound))
    return result if integer else with_multipliers(result, f, constraint)


def _maximize(
    f: Objective,
    constraint: Constraint,
    key: Array,
    start: Array | None,
    effort: int,
    goal: Goal | None,
) -> Outcome:
    problem = learn(f, constraint, effort)
    outcome = _first_answer(problem, key, start, effort)
    if goal is None:
        return outcome

    def improve(x: Array) -> tuple[Array, Array]:
        always = np.ones(1, bool)
        return polish(problem, np.asarray(_inside(constraint, x))[None], always, always, effort)[:2]  # type: ignore[arg-type]

    return close_gap(problem, problem.facts, outcome, improve, goal)


def _first_answer(problem: Problem, key: Array, start: Array | None, effort: int) -> Outcome:
    f, constraint, _, facts, _ = problem

    # Skip the extra starts when they cannot help: a concave f has no other local maximum, and a
    # monotone f is largest at `upper`. If that is only assumed, a closed gap must confirm it.
    def suffices(holds: Callable[[Fact], Flag]) -> Flag:
        return either(
            both(holds(facts.concave), f.smooth), both(holds(facts.monotone), constraint.is_box)
        )

    explores = negated(suffices(lambda fact: fact.proved))
    if is_traced((problem, key, start)):
        return _search(problem, key, start, explores, effort)[0]
    may_suffice = suffices(lambda fact: fact.holds)
    with compiling_ahead(lambda: _rehearse(problem, key, not may_suffice, effort)):
        if explores and may_suffice:
            outcome, closed = _search(problem, key, start, False, effort)
            if both(closed) is True:
                return outcome
        return _search(problem, key, start, explores, effort)[0]


def _rehearse(problem: Problem, key: Array, explores: bool, effort: int) -> None:
    """Call the stages that are likely to follow the guaranteed methods."""
    if not is_eager():  # They would really run.
        return
    f, constraint, outer, facts, _ = problem
    x = constraint.feasible_point()
    starts, wanted, leaping = _stacked([], on_host(x)[None], [True], [explores])
    if explores:
        more_starts(f, constraint, key, effort)
    polish(problem, starts, wanted, leaping, effort)
    if facts.concave.holds and f.smooth:
        concave.prove(f, outer, facts, x)
    elif explores:
        # This value closes no gap, and asks for no tighter bound.
        value: PyTree = np.full((), np.nan, x.dtype)
        prove(problem, x, x, value, Certificate.of_nothing(problem), effort)


def _search(
    problem: Problem, key: Array, start: Array | None, explores: Flag, effort: int
) -> tuple[Outcome, Array]:
    """Run the stages after the first. Return whether they closed the gap, too."""
    f, constraint, _, facts, _ = problem
    attempts = run_methods(problem, key, thorough=explores)

    points = [each.x for each in attempts] + ([] if start is None else [_inside(constraint, start)])
    certificate = Certificate.of_nothing(problem)
    for each in attempts:
        certificate = certificate.including(each.bound, each.assumed, each.refuted)
    if (relaxed := relax(problem, points, effort)) is not None:
        certificate = certificate.including(relaxed.bound, relaxed.assumed, 0)
        points.append(relaxed.x)
    wanted = [each.ran for each in attempts] + [True] * (len(points) - len(attempts))
    origin, count = constraint.feasible_point(), num_starts(f, constraint, effort)
    unused: PyTree = np.zeros((count, origin.size), origin.dtype)
    more = loops.when(explores, lambda: more_starts(f, constraint, key, effort), unused)
    leaping = [explores] * len(wanted) + [both(explores, origin.size <= SMALL)] * count
    summit = polish(problem, *_stacked(points, more, wanted + [explores] * count, leaping), effort)

    candidates = [origin, *points, summit.x]
    x, value, history, defined = _best(candidates, values_at(f, candidates), len(attempts))
    certificate = prove(problem, x, summit.stationary, value, certificate, effort)

    # With no slopes to follow, the search has not found what the gradient methods promise.
    on_top = both(facts.monotone.holds, constraint.is_box)
    promised = either(facts.concave.holds, both(facts.dr_submodular.holds, not constraint.is_box))
    misled = both(promised, f.smooth, negated(on_top), negated(summit.has_slopes))
    outcome = Outcome(
        method=(*(each.name for each in attempts), "local search, with no guarantee"),
        which_method=_first([*(each.guaranteed for each in attempts), True]),
        x=x,
        history=history,
        upper_bound=certificate.bound,
        status=choose(both(defined, negated(misled)), _validity(start), int(Status.NON_FINITE)),
        assumed=certificate.assumed,
        refuted=certificate.refuted,
    )
    return outcome, certificate.closes_on(value)


@bookkeeping
def _best(
    points: list[Array], values: Array, num_methods: int
) -> tuple[Array, Array, Array, Array]:
    """Return the best of all the points, its value, the history, and whether no value was NaN."""
    xp = namespace(points, values)
    ranks = xp.where(xp.isnan(values), -np.inf, values)
    history = xp.stack([values[0], ranks[: 1 + num_methods].max(), ranks.max()])
    return xp.stack(points)[ranks.argmax()], ranks.max(), history, ~xp.isnan(values).any()


@bookkeeping
def _stacked(
    points: list[Array], more: Array, wanted: list[Flag], leaping: list[Flag]
) -> tuple[Array, Array, Array]:
    xp = namespace(points, more, wanted, leaping)
    return xp.vstack([*points, more]), xp.array(wanted), xp.array(leaping)


@bookkeeping
def _first(flags: list[Flag]) -> Array:
    return namespace(flags).array(flags).argmax().astype(np.int32)


def _validity(start: Array | None) -> Array | int:
    if start is None or not is_traced(start):
        return int(Status.SUCCESS)
    return status_unless(Status.INVALID_PROBLEM, jnp.isfinite(start))


_inside = compiled()(inside)
