"""The stage that runs the methods with a guarantee, for each class of problem."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsub._jax import loops
from jaxsub._jax.flags import both, choose, either, negated
from jaxsub._jax.host import bookkeeping, namespace
from jaxsub._jax.types import Flag, PyTree
from jaxsub.constraints import Constraint
from jaxsub.numerics.matrices.operators import GroupSums
from jaxsub.objectives import Objective
from jaxsub.properties import Facts, Trust
from jaxsub.search._stages import Problem, value_at
from jaxsub.solvers import (
    aided_frank_wolfe,
    bi_greedy,
    budget_greedy,
    double_greedy,
    dr_double_greedy,
    frank_wolfe,
    general_frank_wolfe,
    shrunken_frank_wolfe,
)
from jaxsub.solvers.core.driver import Outcome
from jaxsub.solvers.core.result import Status

SMALL = 100
"""Up to this many variables, a method whose time grows as their square is always worth a try."""


class _Method(NamedTuple):
    """A way to a point.

    Attributes:
        name: What the result calls it.
        needs: The properties on which its guarantee rests.
        run: The solver, or the point if there is nothing to run.
        unless: Whether, given some facts, another method does better.
        anyway: Whether, given the proved facts, it is worth a try even with no guarantee.
    """

    name: str
    needs: tuple[str, ...]
    run: Callable[[], Outcome] | Array
    unless: Callable[[Facts], Flag] = lambda facts: False
    anyway: Callable[[Facts], Flag] = lambda facts: False


class Attempt(NamedTuple):
    """A method's part in `maximize`.

    Attributes:
        name: What the result calls it.
        guaranteed: Whether its assumptions hold, and it succeeded.
        ran: Whether it gave a point.
        x: That point, or else any feasible one.
        bound: What it proved, or `inf`.
        assumed: What that bound takes on trust.
        refuted: The assumptions that it saw fail.
    """

    name: str
    guaranteed: Flag
    ran: Flag
    x: Array
    bound: Array
    assumed: Trust
    refuted: Trust


def run_methods(problem: Problem, key: Array, thorough: Flag) -> list[Attempt]:
    """Run the methods that suit the facts. The best guarantee comes first.

    If `thorough`, also run all that would have run with nothing assumed. So an assumption only
    ever adds points to choose from.
    """
    f, constraint, _, facts, _ = problem
    proved, origin = facts.without(~0), constraint.feasible_point()
    nothing: PyTree = origin, np.full((), np.inf, origin.dtype), np.int32(Status.SUCCESS)

    def applies(method: _Method, facts: Facts) -> Flag:
        return both(facts.all_of(*method.needs).holds, negated(method.unless(facts)))

    def attempt(method: _Method) -> Attempt:
        holds = applies(method, facts)
        ran = either(holds, both(thorough, either(applies(method, proved), method.anyway(proved))))
        if callable(solver := method.run):
            x, bound, status = loops.when(ran, lambda: _essentials(f, solver()), nothing)
        else:
            x, (_, bound, status) = solver, nothing
        # A sweep's searches count on concavity where it holds.
        trust = facts.trust_if_used(*method.needs, *["dr_submodular"] * constraint.is_box)
        violated = both(holds, status == Status.VIOLATED_ASSUMPTION)
        return Attempt(
            name=method.name,
            # An inexact oracle costs this one start some value, but harms neither point nor bound.
            guaranteed=both(holds, status <= Status.ORACLE_LIMIT),
            ran=ran,
            x=x,
            bound=loops.when(holds, lambda: bound, nothing[1]),
            assumed=trust,
            refuted=choose(violated, trust, 0),
        )

    methods = _on_a_box if constraint.is_box else _on_other_sets
    return [attempt(method) for method in methods(f, constraint, key)]


def _essentials(f: Objective, outcome: Outcome) -> tuple[Array, Array, Array]:
    """Return the point, the bound and the status. The driver tests the rest once, at the end."""
    return _judged(outcome, value_at(f, outcome.x))


@bookkeeping
def _judged(outcome: Outcome, value: Array) -> tuple[Array, Array, Array]:
    xp = namespace(outcome, value)
    bound = xp.full_like(value, np.inf) if outcome.upper_bound is None else outcome.upper_bound
    violated = xp.where(outcome.refuted == 0, 0, int(Status.VIOLATED_ASSUMPTION))
    broken = xp.where(xp.isfinite(value), 0, int(Status.NON_FINITE))
    status = xp.stack([xp.int32(each) for each in (outcome.status, violated, broken)]).max()
    proved = (status <= Status.ORACLE_LIMIT) & xp.isfinite(bound)
    return outcome.x, xp.where(proved, bound, np.inf), status


def _on_a_box(f: Objective, box: Constraint, key: Array) -> list[_Method]:
    def rises(facts: Facts) -> Flag:
        return facts.monotone.holds

    return [
        _Method("the top corner, as f is monotone", ("monotone",), box.upper),
        _local_search(f, box),
        _Method(
            "DR-DoubleGreedy, polished",
            ("dr_submodular",),
            lambda: dr_double_greedy.run(f, box),
            unless=lambda facts: either(rises(facts), not f.smooth),
        ),
        _Method(
            "bi-greedy, polished",
            ("submodular",),
            lambda: bi_greedy.run(f, box, None, key),
            unless=lambda facts: either(rises(facts), both(facts.dr_submodular.holds, f.smooth)),
        ),
        _Method(
            "DoubleGreedy, polished",
            ("submodular",),
            lambda: double_greedy.run_without_ranges(f, box),
            unless=rises,
            anyway=lambda facts: negated(rises(facts)),
        ),
    ]


def _on_other_sets(f: Objective, constraint: Constraint, key: Array) -> list[_Method]:
    def lacks_gradients(facts: Facts) -> Flag:
        return not f.smooth

    def has_better_method(facts: Facts) -> Flag:
        return either(facts.monotone.holds, not f.smooth)

    def for_dr(name: str, solver: Callable[[Objective, Constraint], Outcome]) -> _Method:
        run = functools.partial(solver, f, constraint)
        return _Method(f"{name}, polished", ("dr_submodular",), run, has_better_method)

    run = functools.partial(frank_wolfe.run, f, constraint)
    methods = [
        _Method("Frank-Wolfe, polished", ("dr_submodular", "monotone"), run, lacks_gradients),
        _local_search(f, constraint),
    ]
    # The last stage proves what these two would, from a better point.
    if constraint.is_down_closed:
        methods.append(for_dr("aided Frank-Wolfe", aided_frank_wolfe.search))
        methods.append(for_dr("shrunken Frank-Wolfe", shrunken_frank_wolfe.run))
    else:
        methods.append(for_dr("general Frank-Wolfe", general_frank_wolfe.search))
    closure, rows = constraint.down_closure(), constraint.linear_rows()
    if closure is None or rows is None:
        return methods

    def gradients_serve(facts: Facts) -> Flag:
        return both(f.smooth, either(facts.dr_submodular.holds, facts.concave.holds))

    def spend_greedily() -> Outcome:
        outcome = budget_greedy.run(f, closure)
        if constraint.is_down_closed:
            return outcome
        return outcome.replace(x=constraint.pull_inside(outcome.x))  # This only raises it.

    has_ratio = f.smooth and isinstance(rows.A, GroupSums) and rows.A.num_groups == 1
    affordable = not f.smooth or constraint.lower.size <= SMALL
    greedy = _Method(
        "budget greedy, polished" if has_ratio else "budget greedy, with no guaranteed ratio",
        ("monotone", "submodular"),
        spend_greedily,
        unless=gradients_serve,
        anyway=lambda facts: both(affordable, negated(gradients_serve(facts))),
    )
    return [*methods, greedy]


def _local_search(f: Objective, constraint: Constraint) -> _Method:
    origin = constraint.feasible_point()
    return _Method("local search, as f is concave", ("concave",), origin, lambda _: not f.smooth)
