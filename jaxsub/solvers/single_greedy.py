"""The paper's SingleGreedy baseline: one particle, one sweep."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.objectives import Best, Objective
from jaxsub.solvers import _sweep
from jaxsub.solvers._arguments import inside
from jaxsub.solvers._driver import Function, Outcome, prepare, solve
from jaxsub.solvers._result import Result
from jaxsub.solvers._sweep import Info, Line, State

__all__ = ["Info", "State", "init", "single_greedy", "step"]


def init(f: Function, box: Constraint, start: Any = None) -> State:
    """Place the particle at `start`, or else at `lower`."""
    f, box = prepare(f, box)
    return _sweep.init(f, box, [inside(box, start)])


def step(f: Function, box: Constraint, state: State, i: Any) -> tuple[State, Info]:
    """Give coordinate `i` its best value. It must not have been settled before."""
    return _sweep.step(f, box, state, i, _improve)


def _improve(line: Line) -> tuple[Array, Best]:
    best = line.best()
    return jnp.where(best.gain[0] > 0, best.z[0], line.at.current[0]), best


def single_greedy(f: Function, box: Constraint, *, order: Any = None, key: Any = None) -> Result:
    """From `lower`, give each coordinate its best value in turn. There is no guarantee.

    Args:
        f: The objective.
        box: The box.
        order: The order of the coordinates, as in `double_greedy`.
        key: Draws an order, if none is given.

    Example:
        >>> f = js.objectives.quadratic([[0, -3], [-3, 0]], [1, 2])
        >>> js.single_greedy(f, js.constraints.box(0, jnp.ones(2))).x.tolist()
        [1.0, 0.0]
    """
    return solve(_run, f, box, *_sweep.ordering(box, order, key))


def _run(f: Objective, box: Constraint, order: Array | None, key: Array | None) -> Outcome:
    return _sweep.run("SingleGreedy", step, f, box, init(f, box), order, key)
