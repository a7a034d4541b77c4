"""The paper's Frank-Wolfe variant (Algorithm 1), for monotone DR-submodular functions."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics.arrays import as_array, float_type, is_traced, require, require_count
from jaxsub.objectives import Objective
from jaxsub.solvers._driver import Function, Outcome, fault, prepare, run_steps, solve, worst
from jaxsub.solvers._linear import best_move, least, survey, tangent
from jaxsub.solvers._result import Result, Status

__all__ = ["Info", "State", "frank_wolfe", "init", "step"]


class State(NamedTuple):
    """The point, the sum of the step sizes so far, and the linear maximiser's state."""

    x: Array
    elapsed: Array
    oracle: Any


class Info(NamedTuple):
    """What a step learnt at the point that it left.

    Attributes:
        value: The objective there.
        upper_bound: A bound on the optimum, if the solver's assumptions hold.
        accuracy: The share of the linear maximum that the step is proved to have reached.
        status: A `Status` code.
    """

    value: Array
    upper_bound: Array
    accuracy: Array
    status: Array


def init(f: Function, constraint: Constraint) -> State:
    """Start at `lower`."""
    _, constraint = prepare(f, constraint)
    lower = constraint.lower
    return State(lower, jnp.zeros((), lower.dtype), constraint.oracle_state())


def step(f: Function, constraint: Constraint, state: State, size: Any) -> tuple[State, Info]:
    """Move along the feasible direction that agrees best with the gradient."""
    f, constraint = prepare(f, constraint)
    value, here = tangent(f, constraint, state.x)
    move, oracle = best_move(constraint, here.gradient, state.oracle)
    info = Info(value, here.value + move.bound, move.accuracy, move.status)
    # Along v, not v - x: f is concave along non-negative directions (Proposition 4).
    return _advance(constraint, state._replace(oracle=oracle), size, move.vector), info


def _advance(constraint: Constraint, state: State, size: Any, direction: Array) -> State:
    """Take a step, cut short so that the sizes add up to no more than 1."""
    size = jnp.fmin(jnp.fmax(jnp.asarray(size, state.x.dtype), 0), 1 - state.elapsed)
    x = jnp.clip(state.x + size * direction, constraint.lower, constraint.upper)
    return state._replace(x=x, elapsed=state.elapsed + size)


def frank_wolfe(
    f: Function, constraint: Constraint, *, num_steps: int = 50, step_sizes: Any = None
) -> Result:
    """Maximise a monotone DR-submodular function over a down-closed convex set.

    With `f(lower) = 0`, K equal steps and an oracle of accuracy `alpha`, the value is at least
    `(1 - exp(-alpha)) OPT - L / (2 K)`, where `L` bounds the curvature along the moves
    (Bian et al. 2017, Theorem 1 and Corollary 1). Each step also bounds the optimum for free.

    Args:
        f: The objective. For a plain function, you vouch that it is DR-submodular.
        constraint: The set.
        num_steps: The number of equal steps.
        step_sizes: Instead, the size of each step, or one size to repeat until the sizes add up to
            1 (`num_steps` times, if it is traced). Steps are cut short at a total of 1. A smaller
            total multiplies `alpha` in the guarantee.

    Returns:
        The result, with `alpha` as its `oracle_accuracy`.

    Example:
        >>> f = lambda x: jnp.log1p(x).sum()
        >>> result = js.frank_wolfe(f, js.constraints.budget(1.0, jnp.ones(2)))
        >>> [round(x, 3) for x in result.x.tolist()]
        [0.5, 0.5]
    """
    num_steps = require_count("num_steps", num_steps)
    if step_sizes is None:
        return solve(_run_evenly, f, constraint, num_steps=num_steps)
    sizes = as_array("step_sizes", step_sizes, float_type())
    require(sizes.ndim <= 1 and sizes.size > 0, "`step_sizes` must be a number or a vector.")
    require(sizes >= 0, "`step_sizes` has a negative entry.")
    if sizes.ndim == 0 and not is_traced(step_sizes):
        require(step_sizes > 0, "A constant `step_sizes` must be positive.")
        num_steps = math.ceil((1 - 1e-6) / float(step_sizes))
    return solve(_run, f, constraint, jnp.full(num_steps, sizes) if sizes.ndim == 0 else sizes)


def _run_evenly(f: Objective, constraint: Constraint, num_steps: int) -> Outcome:
    return _run(f, constraint, jnp.full(num_steps, 1 / num_steps, constraint.lower.dtype))


def _run(f: Objective, constraint: Constraint, sizes: Array) -> Outcome:
    state, infos = run_steps(step, f, constraint, init(f, constraint), sizes)
    x, facts = constraint.pull_inside(state.x), survey(f, constraint)
    return Outcome(
        "Frank-Wolfe",
        x,
        history=jnp.append(infos.value, f(x)),
        upper_bound=least(infos.upper_bound) + facts.fall + facts.noise,
        status=worst(
            infos.status,
            fault(Status.VIOLATED_ASSUMPTION, facts.dr_submodular & facts.monotone),
            fault(Status.NON_FINITE, ~jnp.isnan(infos.value)),
            fault(Status.INVALID_PROBLEM, sizes >= 0),
        ),
        oracle_accuracy=infos.accuracy.min(),
    )
