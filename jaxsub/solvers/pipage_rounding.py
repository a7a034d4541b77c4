"""Pipage rounding: from a fractional point to a set, within whole-number limits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.constraints._partition import Partition
from jaxsub.numerics.arrays import as_key, ratio, require, rounding, segment_sum
from jaxsub.objectives import Objective
from jaxsub.solvers._arguments import as_member, inside, nearly_inside
from jaxsub.solvers._driver import Function, Outcome, fault, prepare, run_steps, solve
from jaxsub.solvers._result import Result, Status

__all__ = ["State", "init", "pipage_rounding", "settle", "step"]


class State(NamedTuple):
    """The progress of the rounding. Of each group's visited coordinates, one may be fractional.

    Attributes:
        start: The point to round.
        chosen: 1 for each coordinate that has been rounded up, else 0.
        holders: Each group's fractional coordinate, or n if it has none yet.
        shares: Its value.
    """

    start: Array
    chosen: Array
    holders: Array
    shares: Array


def init(f: Function, constraint: Any, x: Any) -> State:
    """Start with no coordinate visited."""
    _, constraint = prepare(f, constraint)
    x = inside(constraint, x)
    holders = jnp.full(constraint.b.shape, x.size, jnp.int32)
    return State(x, jnp.zeros_like(x), holders, jnp.zeros_like(constraint.b))


def step(f: Function, constraint: Any, state: State, i: Any, draw: Any) -> tuple[State, None]:
    """Trade between coordinate `i` and its group's holder until one is whole, keeping both means.

    `draw` is a uniform random number. `f` plays no part.
    """
    group = constraint.A.members[i]
    holder, held, own = state.holders[group], state.shares[group], state.start[i]
    overflows = held + own > 1
    # The chance that the holder is the one to become whole.
    chance = jnp.where(overflows, ratio(1 - own, 2 - held - own), ratio(own, held + own))
    whole, rest = jnp.where(draw < chance, holder, i), jnp.where(draw < chance, i, holder)
    return state._replace(
        chosen=state.chosen.at[whole].set(overflows.astype(own.dtype), mode="drop"),
        holders=state.holders.at[group].set(rest.astype(jnp.int32)),
        shares=state.shares.at[group].set(held + own - overflows),
    ), None


def settle(constraint: Any, state: State, draws: Array) -> Array:
    """Round each group's last fractional coordinate, given a uniform number for each group."""
    counts = segment_sum(state.chosen, constraint.A.members, draws.size)
    up = (draws < state.shares) & (counts + 0.5 < _limits(constraint))
    return state.chosen.at[state.holders].set(up.astype(counts.dtype), mode="drop")


def pipage_rounding(f: Function, constraint: Constraint, x: Any, *, key: Any) -> Result:
    """Round `x` to a random 0/1 point of the set, in which coordinate `i` is 1 with chance `x_i`.

    For the multilinear extension of a submodular function, the expected value does not drop
    (Calinescu, Chekuri, Pal and Vondrak 2011). So the set keeps the guarantee of `x`.

    Args:
        f: The objective. It only values the result.
        constraint: A `partition`, or a `budget` with equal costs. `upper` must be 1, and each
            limit must allow a whole number of coordinates.
        x: A point of the set.
        key: Draws the rounding.

    Returns:
        The result. Its history is the value before and after.

    Example:
        >>> limit = js.constraints.budget(2, jnp.ones(4))
        >>> float(js.pipage_rounding(jnp.sum, limit, [0.5] * 4, key=jax.random.key(0)).x.sum())
        2.0
    """
    require(
        isinstance(constraint, Partition) and _is_matroid(constraint),
        "Pipage rounding needs a `partition`, or a `budget` with equal costs, in which `upper` is "
        "1 and each limit allows a whole number of coordinates.",
    )
    return solve(_run, f, constraint, as_member("x", x, constraint), as_key(key))


def _limits(constraint: Any) -> Array:
    return ratio(constraint.b, constraint.A.values[0], jnp.inf)


def _is_matroid(constraint: Any) -> Array:
    limits, costs = jnp.minimum(_limits(constraint), constraint.upper.size), constraint.A.values
    whole = abs(limits - limits.round()) <= rounding(limits) * limits / 4
    return whole.all() & (costs == costs[0]).all() & (constraint.upper == 1).all()


def _run(f: Objective, constraint: Any, x: Array, key: Array) -> Outcome:
    first, n = init(f, constraint, x), x.size
    draws = jax.random.uniform(key, (n + constraint.b.size,), first.start.dtype)
    end, _ = run_steps(step, f, constraint, first, jnp.arange(n), draws[:n])
    rounded = settle(constraint, end, draws[n:])
    status = fault(Status.INVALID_PROBLEM, _is_matroid(constraint) & nearly_inside(constraint, x))
    history = jnp.stack([f(first.start), f(rounded)])
    return Outcome("pipage rounding", rounded, history, status=status)
