"""Frank-Wolfe with shrinking moves, for DR-submodular functions that need not be monotone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics.arrays import require_count
from jaxsub.objectives import Objective
from jaxsub.solvers._driver import Function, Outcome, fault, prepare, run_steps, solve, worst
from jaxsub.solvers._linear import best_move, dr_bound, share_left, survey, tangent
from jaxsub.solvers._result import Result, Status
from jaxsub.solvers.frank_wolfe import State, _advance, init

__all__ = ["Info", "State", "init", "shrunken_frank_wolfe", "step"]


class Info(NamedTuple):
    """What a step learnt at the point that it left.

    Attributes:
        value: The objective there.
        slope: A bound on the slope along any shrunken move.
        left: The least share of its range that any coordinate had left.
        accuracy: The share of the linear maximum that the step is proved to have reached.
        status: A `Status` code.
    """

    value: Array
    slope: Array
    left: Array
    accuracy: Array
    status: Array


def step(f: Function, constraint: Constraint, state: State, size: Any) -> tuple[State, Info]:
    """Take a Frank-Wolfe step, with each coordinate slowed by the share of its range used up."""
    f, constraint = prepare(f, constraint)
    value, here = tangent(f, constraint, state.x)
    left = share_left(constraint, here.x)
    move, oracle = best_move(constraint, here.gradient * left, state.oracle)
    info = Info(value, here.value - value + move.bound, left.min(), move.accuracy, move.status)
    return _advance(constraint, state._replace(oracle=oracle), size, move.vector * left), info


def shrunken_frank_wolfe(f: Function, constraint: Constraint, *, num_steps: int = 50) -> Result:
    """Maximise a DR-submodular function over a down-closed convex set.

    If `f >= 0` on the whole box, K steps reach `OPT / e - O(1 / K)` (Bian, Levy, Krause and
    Buhmann 2017). The moves are shrunk by scaling them, as in measured continuous greedy, not by
    cutting the set. So the linear maximiser keeps its warm start. The ratio is the same: after
    time `t` each coordinate has the share `exp(-t)` of its range left, and the move towards the
    optimum then gains at least `exp(-t) OPT - f(x)`.

    Args:
        f: The objective. For a plain function, you vouch that it is DR-submodular.
        constraint: The set.
        num_steps: The number of equal steps.

    Example:
        >>> cut = js.objectives.graph_cut([[0, 1], [1, 0]])
        >>> result = js.shrunken_frank_wolfe(cut, js.constraints.budget(1.0, jnp.ones(2)))
        >>> bool(1 / jnp.e <= result.value <= 1 <= result.upper_bound)
        True
    """
    return solve(_run, f, constraint, num_steps=require_count("num_steps", num_steps))


def _run(f: Objective, constraint: Constraint, num_steps: int) -> Outcome:
    sizes = jnp.full(num_steps, 1 / num_steps)
    state, infos = run_steps(step, f, constraint, init(f, constraint), sizes)
    x, facts = constraint.pull_inside(state.x), survey(f, constraint)
    return Outcome(
        "shrunken Frank-Wolfe",
        x,
        history=jnp.append(infos.value, f(x)),
        upper_bound=dr_bound(facts, infos.left, infos.value, infos.slope),
        status=worst(
            infos.status,
            fault(Status.VIOLATED_ASSUMPTION, facts.dr_submodular),
            fault(Status.NON_FINITE, ~jnp.isnan(infos.value)),
        ),
        oracle_accuracy=infos.accuracy.min(),
    )
