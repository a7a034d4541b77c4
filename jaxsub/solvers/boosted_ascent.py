"""Projected ascent on boosted gradients, which raises the ratio from 1/2 to 1 - 1/e."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import as_key, require_count
from jaxsub._jax.products import fast_products
from jaxsub.constraints import Constraint
from jaxsub.numerics.line_search import between
from jaxsub.solvers import projected_ascent as plain
from jaxsub.solvers.core.arguments import require_down_closed
from jaxsub.solvers.core.drawn_point import redrawn, with_better_of
from jaxsub.solvers.core.driver import Outcome, solve
from jaxsub.solvers.core.noisy import Noisy, NoisyFunction, as_noisy, prepare_sample
from jaxsub.solvers.core.optimizers import Optimizer, as_argument
from jaxsub.solvers.core.result import Result
from jaxsub.solvers.core.steps import Record, run_steps
from jaxsub.solvers.projected_ascent import Info

__all__ = ["Info", "State", "boosted_ascent", "init", "step"]

_RATIO = 1 - 1 / math.e


class State(NamedTuple):
    """Projected ascent's state, a point drawn uniformly from its path, and the path's length."""

    ascent: plain.State
    drawn: Array
    num_steps: Array

    @property
    def x(self) -> Array:
        """The last point."""
        return self.ascent.x


def init(f: NoisyFunction | Noisy, constraint: Constraint, optimizer: Optimizer) -> State:
    """Start at `lower`."""
    require_down_closed(constraint)
    ascent = plain.init(as_noisy(f), constraint, optimizer)
    return State(ascent, ascent.x, jnp.int32(0))


@fast_products
def step(
    f: NoisyFunction, constraint: Constraint, state: State, key: Array, optimizer: Optimizer
) -> tuple[State, Info]:
    """Step along the gradient at a random point between `lower` and `x`, and project."""
    noise_key, own_key = jax.random.split(key)
    sample, constraint = prepare_sample(f, constraint, noise_key)
    place, draw = jax.random.uniform(own_key, (2,), state.x.dtype)
    fraction = 1 + jnp.log(1 - _RATIO * place)  # Its density at t in [0, 1] grows as exp(t).
    gradient = _RATIO * jax.grad(sample)(between(constraint.lower, state.x, fraction))
    value = sample(state.x)
    ascent, info = plain._ascend(sample, constraint, state.ascent, optimizer, value, gradient)
    count = state.num_steps + 1
    return State(ascent, redrawn(state.drawn, ascent.x, count, draw), count), info


def boosted_ascent(
    f: NoisyFunction,
    constraint: Constraint,
    optimizer: Optimizer,
    *,
    key: Array,
    num_steps: int = 500,
    num_samples: int = 256,
    record: Record = None,
) -> Result:
    """Maximise the mean of `f(x, key)`, if it is monotone DR-submodular, with an optax optimiser.

    With `f(lower) = 0` and T plain gradient steps with a size of order `1 / sqrt(T)`, the mean
    value along the path is at least `(1 - 1/e) OPT - O(1 / sqrt(T))` (Zhang, Deng, Chen, Hu and
    Yang 2022). The result is therefore a random point of the path, or the last point if its
    estimated value is higher.

    Args:
        f: A function of a point and a key, whose gradients are unbiased.
        constraint: A down-closed set with a projection.
        optimizer: An optimiser, schedule or step size, as in `projected_ascent`.
        key: The random key for the noise.
        num_steps: The number of steps.
        num_samples: The number of fresh samples used to estimate the final value.
        record: A function of the point. `result.records` stacks its outputs.

    Returns:
        The result. Its value is an estimate, its history is noisy, and its bound is `inf`.

    Examples:
        >>> f = lambda x, key: (jnp.array([1.0, 5.0]) + jax.random.normal(key, (2,))) @ x
        >>> limit = js.constraints.budget(1, jnp.ones(2))
        >>> bool(js.boosted_ascent(f, limit, 0.01, key=jax.random.key(0)).x[1] > 0.9)
        True
    """
    keys = jax.random.split(as_key(key), require_count("num_steps", num_steps))
    noisy = as_noisy(f, key, num_samples)
    return solve(_run, noisy, constraint, keys, as_argument(optimizer), record=record)


def _run(
    f: Noisy, constraint: Constraint, keys: Array, optimizer: Optimizer, record: Record = None
) -> Outcome:
    start = init(f, constraint, optimizer)
    end, infos, records = run_steps(
        step, f, constraint, start, keys, record=record, optimizer=optimizer
    )
    outcome = plain._outcome("boosted ascent", end.ascent, infos, records, optimizer)
    return with_better_of(f, outcome, end.drawn)
