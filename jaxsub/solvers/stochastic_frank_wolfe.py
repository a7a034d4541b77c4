"""Frank-Wolfe on averaged gradients, for monotone DR-submodular functions known only by samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import as_key, require_count
from jaxsub.constraints import Constraint
from jaxsub.constraints.moves import best_move
from jaxsub.solvers import frank_wolfe
from jaxsub.solvers.core import paths
from jaxsub.solvers.core.driver import Outcome, run_steps, solve
from jaxsub.solvers.core.noisy import Noisy, NoisyFunction, as_noisy, prepare_sample
from jaxsub.solvers.core.result import Result, status_from, status_of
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


def step(
    f: NoisyFunction, constraint: Constraint, state: State, size: Array | float, key: Array
) -> tuple[State, Info]:
    """Blend one sampled gradient into the average, and take a Frank-Wolfe step on that."""
    sample, constraint = prepare_sample(f, constraint, key)
    value, gradient = jax.value_and_grad(sample)(state.x)
    weight = 4 / (state.num_steps + 9) ** (2 / 3)
    average = (1 - weight) * state.average + weight * gradient
    move, oracle = best_move(constraint, average, state.path.oracle)
    path = paths.advance(constraint, state.path._replace(oracle=oracle), size, move.vector)
    # An infinite slope steers its own step only.
    average = jnp.where(jnp.isinf(average), state.average, average)
    return State(path, average, state.num_steps + 1), Info(value, status_of(move))


def stochastic_frank_wolfe(
    f: NoisyFunction,
    constraint: Constraint,
    *,
    key: Array,
    num_steps: int = 500,
    num_samples: int = 256,
) -> Result:
    """Maximise the mean of `f(x, key)`, if it is monotone DR-submodular, from one sample a step.

    With `f(lower) = 0`, the expected value after T steps is at least
    `(1 - 1/e) OPT - O(T^(-1/3))` (Mokhtari, Hassani and Karbasi 2018).

    Args:
        f: A function of a point and a key, whose gradients are unbiased, as on a minibatch.
        constraint: The set.
        key: Draws the noise.
        num_steps: The number of equal steps.
        num_samples: How many fresh samples estimate the final value.

    Returns:
        The result. Its value is an estimate, its history is noisy, and its bound is `inf`.

    Examples:
        >>> f = lambda x, key: (jnp.array([1.0, 5.0]) + jax.random.normal(key, (2,))) @ x
        >>> limit = js.constraints.budget(1, jnp.ones(2))
        >>> bool(js.stochastic_frank_wolfe(f, limit, key=jax.random.key(0)).x[1] > 0.9)
        True
    """
    keys = jax.random.split(as_key(key), require_count("num_steps", num_steps))
    return solve(_run, as_noisy(f, key, num_samples), constraint, keys)


def _run(f: Noisy, constraint: Constraint, keys: Array) -> Outcome:
    sizes = jnp.full(len(keys), 1 / len(keys))
    end, infos = run_steps(step, f, constraint, init(f, constraint), sizes, keys)
    x = paths.last_point(constraint, end.path)
    history = jnp.append(infos.value, f(x))
    return Outcome("stochastic Frank-Wolfe", x, history, status=status_from(infos.status))
