"""What the gradient methods share: the call of the linear maximiser, and the DR assumption."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import ratio, rounding, sums
from jaxsub.numerics.search import inward
from jaxsub.objectives import Objective
from jaxsub.solvers._driver import fault, worst
from jaxsub.solvers._result import Status


class Move(NamedTuple):
    """The move from `lower` to the point of the set that agrees best with a direction.

    Attributes:
        vector: The move.
        bound: A number that `direction @ move` exceeds for no such move.
        accuracy: The share of `bound` that `vector` reaches.
        status: Whether the direction was a number, and the maximiser converged.
    """

    vector: Array
    bound: Array
    accuracy: Array
    status: Array


def best_move(constraint: Constraint, direction: Array, oracle: Any) -> tuple[Move, Any]:
    """Call the linear maximiser. Infinite slopes, as of a root at 0, outweigh all others."""
    steep, undefined = direction == jnp.inf, jnp.isnan(direction)
    finite = jnp.where(jnp.isfinite(direction), direction, 0)
    direction = jnp.where(steep.any(), steep, finite)
    vertex, oracle = constraint.linear_maximize(direction, oracle)
    vector = jnp.asarray(vertex.point, direction.dtype) - constraint.lower
    offsets, broken = direction * constraint.lower, undefined | ~jnp.isfinite(vector)
    gain, offset, size, num_broken = sums(direction * vector, offsets, abs(offsets), broken)
    bound, noise = vertex.bound - offset, 2 * rounding(direction) * size
    status = worst(
        fault(Status.ORACLE_LIMIT, vertex.converged), fault(Status.NON_FINITE, num_broken == 0)
    )
    return Move(
        vector=jnp.nan_to_num(vector),
        bound=jnp.where(steep.any() | (num_broken > 0), jnp.inf, bound),
        accuracy=jnp.clip(ratio(gain, bound - noise, 1), 0, 1),
        status=status,
    ), oracle


class Tangent(NamedTuple):
    """A point of the box, with the value and a gradient that a bound can rest on."""

    x: Array
    value: Array
    gradient: Array


def tangent(f: Objective, constraint: Constraint, x: Array) -> tuple[Array, Tangent]:
    """Return `f(x)` and the tangent there, unless that just off the box's faces disagrees."""
    here = Tangent(x, *jax.value_and_grad(f)(x))
    if f._exact_slopes:
        return here.value, here
    lower, upper = constraint.lower, constraint.upper
    inner = inward(x, lower, upper, constraint._tightened().upper - lower)
    near = Tangent(inner, *jax.value_and_grad(f)(inner))
    agree = abs(here.gradient - near.gradient) <= max(1e-6, rounding(x)) * abs(near.gradient)
    return here.value, loops.select(agree.all(), here, near)


def share_left(constraint: Constraint, x: Array) -> Array:
    """Return the share of each coordinate's range that lies above `x`."""
    return ratio(constraint.upper - x, constraint.upper - constraint.lower, 1)


class Survey(NamedTuple):
    """What a few gradients tell about a function that is meant to be DR-submodular.

    Its gradient is then least at `upper`, which limits how far it can fall as `x` rises.

    Attributes:
        dr_submodular: False if the data or the gradients say that it is not.
        monotone: Whether it cannot fall by more than rounding.
        fall: The most by which `f(x)` can exceed `f(y)` for `x <= y` in the box.
        floor: A number that it is nowhere below, on the box.
        noise: The rounding error to allow in its values.
    """

    dr_submodular: Array
    monotone: Array
    fall: Array
    floor: Array
    noise: Array


def survey(f: Objective, constraint: Constraint) -> Survey:
    """Take the gradient at the middle and at the ends of the box's diagonal."""
    lower, upper = constraint.lower, constraint.upper
    known = f.properties(lower, upper)

    # A loop compiles the gradient once.
    points = jnp.stack([lower, lower / 2 + upper / 2, upper])
    values, tangents = loops.scan(lambda _, x: (None, tangent(f, constraint, x)), None, points)[1]
    start, slopes = values[0], tangents.gradient
    if not f._exact_slopes:
        slopes = slopes.at[2].set(f._least_slopes(lower, upper))
    width = (upper - lower)[None]
    at_lower, at_middle, at_upper = jnp.where(width > 0, slopes * width, 0)
    scale = _finite(abs(at_middle)).sum() + _finite(abs(start))
    noise = rounding(lower) * (scale + f.magnitude(lower, upper))
    fall = jnp.maximum(-at_upper, 0).sum()
    fall = jnp.where(jnp.isnan(fall), 0 if known.monotone is True else jnp.inf, fall)
    dr_submodular = known.dr_submodular
    if dr_submodular is None:
        growth = jnp.fmax(at_upper - at_middle, at_middle - at_lower)
        dr_submodular = ~(growth > 4 * noise).any()
    return Survey(jnp.asarray(dr_submodular), fall <= 4 * noise, fall, start - fall, noise)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def least(*bounds: Array) -> Array:
    """Return the least of some bounds, or arrays of them. One that is not finite proves nothing."""
    together = jnp.concatenate([jnp.ravel(each) for each in bounds])
    return jnp.where(jnp.isfinite(together), together, jnp.inf).min()


def dr_bound(facts: Survey, left: Array, value: Array, slope: Array) -> Array:
    """Bound the maximum of a DR function from its `value` at one or more points `x`.

    With `s = share_left(x)`, `left` is `min(s)` and `slope` bounds `(gradient * s) @ move` over
    the set. For the move to the optimum, `value + slope` is then at least `f(x + s * move)`. That
    point lies above the optimum, so it is worse by at most `fall`. And by concavity along the ray
    between them, it keeps the share `left` of the optimum's height over the floor.
    """
    above = value + slope + facts.noise
    lost = jnp.where(left < 1, ratio(1 - left, left, jnp.inf) * (above - facts.floor), 0)
    return least(above + facts.fall, above + lost)
