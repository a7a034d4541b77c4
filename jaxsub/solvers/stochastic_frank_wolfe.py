"""Frank-Wolfe on averaged gradients, for DR-submodular functions known only by samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import as_key, require, require_count
from jaxsub._jax.compiling import compiled
from jaxsub._jax.products import fast_products
from jaxsub.constraints import Constraint
from jaxsub.constraints.moves import best_move, share_left
from jaxsub.objectives import Objective
from jaxsub.objectives.gradients import gradient_off_faces
from jaxsub.solvers import frank_wolfe
from jaxsub.solvers.core import paths
from jaxsub.solvers.core.arguments import require_down_closed
from jaxsub.solvers.core.calls import OracleCalls
from jaxsub.solvers.core.driver import Outcome, solve
from jaxsub.solvers.core.noisy import Noisy, NoisyFunction, as_noisy, prepare_sample
from jaxsub.solvers.core.result import Result, status_from, status_of
from jaxsub.solvers.core.steps import Record, run_steps
from jaxsub.solvers.projected_ascent import Info

__all__ = ["Info", "State", "init", "step", "stochastic_frank_wolfe"]


class State(NamedTuple):
    """Frank-Wolfe's state, the running average of the gradients, and the number of steps taken."""

    path: paths.State
    average: Array
    num_steps: Array

    @property
    def x(self) -> Array:
        """The point."""
        return self.path.x


def init(f: NoisyFunction | Noisy, constraint: Constraint) -> State:
    """Start at `lower`."""
    path = frank_wolfe.init(as_noisy(f), constraint)
    return State(path, jnp.zeros_like(path.x), jnp.zeros_like(path.elapsed))


@fast_products
def step(
    f: NoisyFunction,
    constraint: Constraint,
    state: State,
    size: Array | float,
    key: Array,
    monotone: bool = True,
) -> tuple[State, Info]:
    """Update the running average with one sampled gradient, and take a Frank-Wolfe step with it."""
    sample, constraint = prepare_sample(f, constraint, key)
    value, gradient = _sampled(sample, constraint, state.x, size)
    weight = 4 / (state.num_steps + 9) ** (2 / 3)
    average = (1 - weight) * state.average + weight * gradient
    left = None if monotone else share_left(constraint, state.x)
    direction = average if left is None else jnp.where(left > 0, average * left, 0)
    move, oracle = best_move(constraint, direction, state.path.oracle)
    vector = move.vector if left is None else move.vector * left
    path = paths.advance(constraint, state.path._replace(oracle=oracle), size, vector)
    # An infinite derivative affects only this step, and is not kept in the average.
    average = jnp.where(jnp.isinf(average), state.average, average)
    return State(path, average, state.num_steps + 1), Info(value, status_of(move))


@compiled(differentiable=True, hot=True)  # Compiling drops the unused evaluations of a black box.
def _sampled(
    f: Objective, constraint: Constraint, x: Array, size: Array | float
) -> tuple[Array, Array]:
    """Return `f(x)`, and the gradient after moving `x` off the faces by at most one step.

    A gap of a few rounding errors would give a square root a huge derivative, which would dominate
    the running average for many steps.
    """
    box, gap = constraint.tightened(), jnp.asarray(size, x.dtype) / x.size
    return f(x), gradient_off_faces(f, x, box.lower, box.upper, gap)


def stochastic_frank_wolfe(
    f: NoisyFunction,
    constraint: Constraint,
    *,
    key: Array,
    num_steps: int = 500,
    num_samples: int = 256,
    monotone: bool = True,
    record: Record = None,
) -> Result:
    """Maximise the mean of `f(x, key)`, if it is DR-submodular, with one sample at each step.

    Suppose that the mean is non-negative on the box and has a Lipschitz continuous gradient, and
    that the sampled gradients have a bounded variance. If the mean is monotone, the expected value
    after T steps is at least `(1 - 1/e) OPT - O(T^(-1/3))` (Mokhtari, Hassani and Karbasi 2018).

    With `monotone=False`, the mean need not be monotone, and the expected value is at least
    `OPT / e - O(T^(-1/3))`. This is a variant of the method of Mokhtari, Hassani and Karbasi
    (2020). It keeps each move below `upper - x` by scaling the move, as `shrunken_frank_wolfe`
    does, and not by restricting the linear program.

    Gradients are sampled slightly inside the box, so `f` may have a kink or an infinite derivative
    on a face.

    Args:
        f: A function of a point and a key, whose gradients are unbiased, as on a minibatch.
        constraint: The set.
        key: The random key for the noise.
        num_steps: The number of equal steps.
        num_samples: The number of fresh samples used to estimate the final value.
        monotone: Whether the mean is monotone. If not, the set must be down-closed.
        record: A function of the point. `result.records` stacks its outputs.

    Returns:
        The result. Its value is an estimate, its history is noisy, and its bound is `inf`.

    Examples:
        >>> f = lambda x, key: (jnp.array([1.0, 5.0]) + jax.random.normal(key, (2,))) @ x
        >>> limit = js.constraints.budget(1, jnp.ones(2))
        >>> bool(js.stochastic_frank_wolfe(f, limit, key=jax.random.key(0)).x[1] > 0.9)
        True
    """
    keys = jax.random.split(as_key(key), require_count("num_steps", num_steps))
    require(isinstance(monotone, bool), f"`monotone` must be True or False, not {monotone!r}.")
    if not monotone:
        require_down_closed(constraint)
    noisy = as_noisy(f, key, num_samples)
    return solve(_run, noisy, constraint, keys, record=record, monotone=monotone)


def _run(
    f: Noisy, constraint: Constraint, keys: Array, monotone: bool, record: Record = None
) -> Outcome:
    sizes, start = jnp.full(len(keys), 1 / len(keys)), init(f, constraint)
    end, infos, records = run_steps(
        step, f, constraint, start, sizes, keys, record=record, monotone=monotone
    )
    x = paths.last_point(constraint, end.path)
    return Outcome(
        "stochastic Frank-Wolfe",
        x,
        jnp.append(infos.value, f(x)),
        status=status_from(infos.status, finite=~jnp.isnan(infos.value)),
        records=records,
        oracle_calls=OracleCalls(gradients=len(keys), linear_programs=len(keys)),
    )
