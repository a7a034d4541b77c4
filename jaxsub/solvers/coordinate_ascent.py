"""Repeated greedy sweeps, which polish a point of a box."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import eps, require_count
from jaxsub.objectives import Objective
from jaxsub.solvers import _sweep, single_greedy
from jaxsub.solvers._arguments import as_point, inside
from jaxsub.solvers._driver import Function, Outcome, fault, prepare, run_steps, solve, worst
from jaxsub.solvers._result import Result, Status

__all__ = ["State", "coordinate_ascent", "init", "step"]


class State(NamedTuple):
    """The point, its value, whether the last sweep improved it, and a `Status` code."""

    x: Array
    value: Array
    improving: Array
    status: Array


def init(f: Function, box: Constraint, start: Any = None) -> State:
    """Start at `start`, clipped to the box, or else at `lower`."""
    f, box = prepare(f, box)
    x = inside(box, start)
    return State(x, f(x), jnp.bool_(True), jnp.int32(Status.SUCCESS))


def step(f: Function, box: Constraint, state: State) -> tuple[State, Array]:
    """Sweep once, unless the last sweep gained nothing. Return the new value too."""
    objective, box = prepare(f, box)

    def sweep() -> State:
        particle = single_greedy.init(objective, box, state.x)
        outcome = _sweep.run("", single_greedy.step, objective, box, particle, None, None)
        value = objective(outcome.x)
        x, best = loops.select(value > state.value, (outcome.x, value), (state.x, state.value))
        improving = value - state.value > 4 * eps(value) * abs(value)
        return State(x, best, improving, worst(state.status, outcome.status))

    state = loops.when(state.improving, sweep, state)
    return state, state.value


def coordinate_ascent(
    f: Function, box: Constraint, *, start: Any = None, num_sweeps: int = 20
) -> Result:
    """Give each coordinate its best value in turn, again and again. It needs no gradients.

    The value never falls, so this polishes another solver's point and keeps its guarantee. After
    `dr_double_greedy`, it is the mean-field method of Bian, Buhmann and Krause (2019).

    Args:
        f: The objective.
        box: The box.
        start: A point of the box, by default `lower`.
        num_sweeps: The most sweeps to make.

    Example:
        >>> cut = js.objectives.graph_cut([[0, 1], [1, 0]])
        >>> box = js.constraints.box(0, jnp.ones(2))
        >>> js.coordinate_ascent(cut, box, start=[0.4, 0.2]).x.tolist()
        [1.0, 0.0]
    """
    start = as_point("start", start, box)
    return solve(_run, f, box, start, num_sweeps=require_count("num_sweeps", num_sweeps))


def _run(f: Objective, box: Constraint, start: Array, num_sweeps: int) -> Outcome:
    first = init(f, box, start)
    end, values = run_steps(step, f, box, first, length=num_sweeps)
    status = worst(end.status, fault(Status.INVALID_PROBLEM, jnp.isfinite(start)))
    return Outcome("coordinate ascent", end.x, jnp.append(first.value, values), status=status)
