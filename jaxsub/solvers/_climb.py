"""A fast local search, with which `maximize` polishes points and tightens bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import dot, eps, ratio
from jaxsub.objectives import Objective
from jaxsub.solvers import local_frank_wolfe
from jaxsub.solvers._driver import run_steps
from jaxsub.solvers._linear import tangent

_MAX_STEPS, _MEMORY, _PATIENCE = 500, 10, 25


class _Climb(NamedTuple):
    x: Array
    gradient: Array
    size: Array
    recent: Array
    projection: Any
    best_x: Array
    best_value: Array
    num_steps: Array
    idle: Array


def climb(f: Objective, constraint: Constraint, start: Array, effort: int) -> Array:
    """Return a near-stationary point of the set that is no worse than `start`, within rounding.

    This is spectral projected gradient ascent: a step's size is the inverse of the curvature along
    the last step, and it need only beat the worst recent value. A set that cannot project gets
    local Frank-Wolfe.
    """
    max_steps = _MAX_STEPS * effort
    if not constraint._projects:
        state = local_frank_wolfe.init(f, constraint, start)
        return run_steps(local_frank_wolfe.step, f, constraint, state, length=max_steps)[0].x

    reach = (constraint.upper - constraint.lower).max()

    def measure(x: Array) -> tuple[Array, Array]:
        value, (_, _, gradient) = tangent(f, constraint, x)
        steepest = jnp.where(jnp.isfinite(gradient), abs(gradient), 0).max()
        steepest = jnp.where(steepest > 0, steepest, 1)
        return value, jnp.nan_to_num(gradient, posinf=steepest, neginf=-steepest)

    def advance(now: _Climb) -> _Climb:
        # Projections from much further away than this lose their accuracy.
        size = jnp.minimum(now.size, ratio(100 * reach, abs(now.gradient).max()))
        (x, _), projection = constraint.warm_project(now.x + size * now.gradient, now.projection)
        value, gradient = measure(x)
        move, noise = x - now.x, 4 * eps(x) * abs(value)
        spectral = ratio(dot(move, move), dot(move, now.gradient - gradient), jnp.inf)
        accepted = x, gradient, spectral, jnp.append(now.recent[1:], value)
        retried = now.x, now.gradient, size / 4, now.recent
        accepts = value + noise >= now.recent.min() + 1e-4 * dot(move, now.gradient)
        idle = jnp.where(value - noise > now.best_value, 0, now.idle + 1)
        return _Climb(
            *loops.select(accepts, accepted, retried),
            projection=projection,
            # Near the top, later points are nearer to stationary than their values can show.
            best_x=jnp.where(value + noise >= now.best_value, x, now.best_x),
            best_value=jnp.fmax(value, now.best_value),
            num_steps=now.num_steps + 1,
            idle=jnp.where(abs(move).max() > eps(x) * reach, idle, _PATIENCE),
        )

    value, gradient = measure(start)
    size, zero = ratio(reach, abs(gradient).max()), jnp.int32(0)
    recent, projection = jnp.full(_MEMORY, value), constraint.projection_state()
    first = _Climb(start, gradient, size, recent, projection, start, value, zero, zero)
    return loops.while_loop(
        lambda now: (now.num_steps < max_steps) & (now.idle < _PATIENCE), advance, first
    ).best_x
