"""Euclidean projection on a packing set, by a damped Newton method on the dual.

For multipliers `y >= 0` the nearest point to `p` is `z(y) = clip(p - A'y, 0, width)`. The dual
is convex and piecewise quadratic, with gradient `room - A z(y)`, and its Hessian is `A D A'`,
where `D` marks the coordinates that are not clipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.numerics import loops
from jaxsub.numerics.arrays import dot, eps, ratio, rounding
from jaxsub.numerics.matrix import Dense
from jaxsub.numerics.packing_set import PackingSet

_MAX_ITERATIONS = 1000
_MAX_CONJUGATE_STEPS = 100
_STEP_LENGTHS = [1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6]


class _Dual(NamedTuple):
    y: Array
    unclipped: Array
    gradient: Array
    converged: Array


def project(region: PackingSet, p: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the nearest point to `p`, whether it converged, and its multipliers.

    `y` are the multipliers to start from: zeros, or those of a point near `p`.
    """
    A, room, width = region
    width = jnp.where(p > 0, width, 0)  # Multipliers only push down, so the others stay at 0.
    squared_norms = A.map(jnp.square).dot(jnp.sign(width))
    lengths = jnp.array(_STEP_LENGTHS, p.dtype)

    def evaluate(y: Array) -> _Dual:
        unclipped = p - A.transposed_dot(y)
        gradient = room - A.dot(jnp.clip(unclipped, 0, width))
        blur = 4 * eps(p) * abs(p)
        noise = A.dot(jnp.where((unclipped > -blur) & (unclipped < width + blur), blur, 0))
        residual = abs(jnp.minimum(gradient, y * squared_norms))
        return _Dual(y, unclipped, gradient, ~(residual > rounding(p) * room + noise).any())

    def change(now: _Dual, move: Array) -> Array:
        """Return the dual's change over `move`, in a form that does not cancel."""
        unclipped = now.unclipped - A.transposed_dot(move)
        before, after = jnp.clip(now.unclipped, 0, width), jnp.clip(unclipped, 0, width)
        return dot(now.gradient, move) + dot(after - before, unclipped - (after + before) / 2)

    def iterate(carry: tuple[Array, Array, _Dual]) -> tuple[Array, Array, _Dual]:
        count, damping, now = carry
        free = ((now.unclipped > 0) & (now.unclipped < width)).astype(p.dtype)
        # Multipliers that a gradient step would take to 0 just go there.
        moving = now.y * squared_norms > now.gradient
        moving &= squared_norms > 0
        newton = _newton_step(A, free, moving, damping * squared_norms, now.gradient)
        direction = jnp.where(moving, newton, -now.y)
        moves = jnp.maximum(lengths[:, None] * direction[None], -now.y[None])
        changes = jnp.nan_to_num(jax.vmap(change, (None, 0))(now, moves), nan=jnp.inf)
        k = jnp.argmin(changes)
        improves = changes[k] < 0
        factor = jnp.where(improves, jnp.where(k == 0, 0.1, 0.5 / lengths[k]), 100)
        damping = jnp.clip(damping * factor, 4 * eps(p), 1e4)
        return count + 1, damping, evaluate(now.y + jnp.where(improves, moves[k], 0))

    _, _, end = loops.while_loop(
        lambda carry: ~carry[2].converged & (carry[0] < _MAX_ITERATIONS),
        iterate,
        (jnp.int32(0), jnp.asarray(1e-4, p.dtype), evaluate(jnp.where(squared_norms > 0, y, 0))),
    )
    return region.pull_inside(end.unclipped), end.converged, end.y


def _newton_step(A: Dense, free: Array, moving: Array, damping: Array, gradient: Array) -> Array:
    """Solve `(A D A' + diag(damping)) step = -gradient` for the rows that are `moving`."""
    target, damping = jnp.where(moving, -gradient, 0), jnp.where(moving, damping, 1)
    if isinstance(A, Dense):
        rows = jnp.where(moving[:, None], A.values * free[None], 0)
        factor = jax.scipy.linalg.cho_factor(dot(rows, rows.T) + jnp.diag(damping))
        return jax.scipy.linalg.cho_solve(factor, target)

    diagonal = A.map(jnp.square).dot(free) + damping
    goal = 1e-4 * dot(target, target / diagonal)

    def conjugate_step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, step, residual, direction, size = carry
        curved = A.dot(free * A.transposed_dot(direction))
        image = jnp.where(moving, curved, 0) + damping * direction
        length = ratio(size, dot(direction, image))
        residual = residual - length * image
        new_size = dot(residual, residual / diagonal)
        new_direction = residual / diagonal + new_size / size * direction
        return count + 1, step + length * direction, residual, new_direction, new_size

    return loops.while_loop(
        lambda carry: (carry[4] > goal) & (carry[0] < _MAX_CONJUGATE_STEPS),
        conjugate_step,
        (jnp.int32(0), jnp.zeros_like(target), target, target / diagonal, 1e4 * goal),
    )[1]
