"""Two local searches that keep apart, for DR-submodular functions that need not be monotone."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics.arrays import require_count
from jaxsub.objectives import Objective
from jaxsub.solvers import local_frank_wolfe as local
from jaxsub.solvers._driver import Function, Outcome, fault, prepare, run_steps, solve, worst
from jaxsub.solvers._linear import survey
from jaxsub.solvers._result import Result, Status

__all__ = ["State", "init", "step", "two_phase"]


class State(NamedTuple):
    """The best point so far, its value, and the upper limits of the next phase."""

    x: Array
    value: Array
    upper: Array


def init(f: Function, constraint: Constraint) -> State:
    """Start at `lower`, with the whole set open."""
    f, constraint = prepare(f, constraint)
    return State(constraint.lower, f(constraint.lower), constraint.upper)


def step(
    f: Function, constraint: Constraint, state: State, num_steps: int = 100
) -> tuple[State, local.Info]:
    """Run one phase: climb within the limits, then lower them by the point found.

    Returns:
        The state, and the stacked infos of the climb, with that of the point found last.
    """
    f, constraint = prepare(f, constraint)
    part = constraint.with_upper(state.upper)
    end, infos = run_steps(local.step, f, part, local.init(f, part), length=num_steps)
    found = part.pull_inside(end.x)
    _, last = local.step(f, part, end._replace(x=found))
    infos, value = jax.tree.map(jnp.append, infos, last), last.value
    x = jnp.where(value > state.value, found, state.x)
    upper = constraint.upper - (found - constraint.lower)
    return State(x, jnp.maximum(value, state.value), upper), infos


def two_phase(f: Function, constraint: Constraint, *, num_steps: int = 100) -> Result:
    """Maximise a DR-submodular function over a down-closed convex set, by two local searches.

    The second search stays below `upper - x`, where `x` is the first one's point. If `f >= 0` on
    the whole box, the better point has at least `(OPT - gaps) / 4`, where the two searches'
    stationarity gaps shrink with the steps (Bian, Levy, Krause and Buhmann 2017).

    Args:
        f: The objective. For a plain function, you vouch that it is DR-submodular.
        constraint: The set. Its linear maximiser must respect its `upper`.
        num_steps: The number of steps in each phase.

    Returns:
        The result, whose history has a column for each phase.

    Example:
        >>> cut = js.objectives.graph_cut([[0, 1], [1, 0]])
        >>> float(js.two_phase(cut, js.constraints.budget(1.0, jnp.ones(2))).value)
        1.0
    """
    return solve(_run, f, constraint, num_steps=require_count("num_steps", num_steps))


def _run(f: Objective, constraint: Constraint, num_steps: int) -> Outcome:
    phase = functools.partial(step, num_steps=num_steps)
    state, infos = run_steps(phase, f, constraint, init(f, constraint), length=2)
    facts = survey(f, constraint)
    # The guarantee, applied to f less its floor, which is not negative.
    bound = (2 * infos.value[:, -1] + infos.gap[:, -1]).sum() - 3 * facts.floor + 8 * facts.noise
    status = worst(infos.status, fault(Status.VIOLATED_ASSUMPTION, facts.dr_submodular))
    return Outcome("two-phase Frank-Wolfe", state.x, infos.value.T, bound, status)
