"""DR-DoubleGreedy, which reaches half the optimum of a DR-submodular function on a box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics.arrays import ratio
from jaxsub.objectives import Best, Objective
from jaxsub.solvers import _sweep
from jaxsub.solvers._driver import Function, Outcome, fault, solve, worst
from jaxsub.solvers._linear import survey
from jaxsub.solvers._result import Result, Status
from jaxsub.solvers._sweep import Info, Line, State
from jaxsub.solvers.double_greedy import init as _init

__all__ = ["Info", "State", "dr_double_greedy", "init", "step"]


def init(f: Function, box: Constraint) -> State:
    """Place particles at `lower` and `upper`, and let searches count on concavity."""
    state = _init(f, box)
    return state._replace(concave=jnp.ones_like(state.concave))


def step(f: Function, box: Constraint, state: State, i: Any) -> tuple[State, Info]:
    """Settle coordinate `i`, which must not have been settled before."""
    return _sweep.step(f, box, state, i, _weighted_mean)


def _weighted_mean(line: Line) -> tuple[Array, Best]:
    """Average the particles' best values, weighted by their gains."""
    best = line.best()
    gains = jnp.maximum(best.gain, 0)
    return best.z[0] + ratio(gains[1], gains[0] + gains[1]) * (best.z[1] - best.z[0]), best


def dr_double_greedy(f: Function, box: Constraint, *, order: Any = None, key: Any = None) -> Result:
    """Maximise a DR-submodular function on a box, in one sweep over the coordinates.

    With exact 1-D searches, the value is at least `OPT / 2 + (f(lower) + f(upper)) / 4` (Bian,
    Buhmann and Krause 2019).

    Args:
        f: The objective. For a plain function, you vouch that it is DR-submodular.
        box: The box.
        order: The order of the coordinates, as in `double_greedy`.
        key: Draws an order, if none is given.

    Example:
        >>> cut = js.objectives.graph_cut([[0, 1], [1, 0]])
        >>> js.dr_double_greedy(cut, js.constraints.box(0, jnp.ones(2))).x.tolist()
        [0.5, 0.0]
    """
    return solve(_run, f, box, *_sweep.ordering(box, order, key))


def _run(f: Objective, box: Constraint, order: Array | None, key: Array | None) -> Outcome:
    outcome = _sweep.run("DR-DoubleGreedy", step, f, box, init(f, box), order, key)
    holds = survey(f, box).dr_submodular
    return outcome._replace(status=worst(outcome.status, fault(Status.VIOLATED_ASSUMPTION, holds)))
