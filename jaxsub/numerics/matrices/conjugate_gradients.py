"""Solving a symmetric system that is known only by its products, with derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.types import PyTree
from jaxsub.numerics.arrays import dot, ratio
from jaxsub.numerics.rounding import eps

_MAX_STEPS = 2000


def solve_semidefinite(multiply: Callable[[Array], Array], target: Array, strict: bool) -> Array:
    """Solve `multiply(x) = target` by conjugate gradients, for a matrix of norm about 1.

    JAX's own method divides by 0 where the matrix is singular. This one stops there, and if
    `strict` returns NaN unless it has a solution.
    """

    def solve(multiply: Callable[[Array], Array], target: Array) -> Array:
        scale = abs(target).max()
        target = ratio(target, scale)
        size = dot(target, target)

        def step(carry: PyTree) -> PyTree:
            count, x, residual, direction, _ = carry
            image, before = multiply(direction), dot(residual, residual)
            curvature = dot(direction, image)
            is_curved = curvature > 4 * eps(x) * dot(direction, direction)
            length = jnp.where(is_curved, ratio(before, curvature), 0)
            residual = residual - length * image
            after = dot(residual, residual)
            running = is_curved & (after > (4 * eps(x)) ** 2 * size) & (count < limit)
            turned = residual + ratio(after, before) * direction
            return count + 1, x + length * direction, residual, turned, running

        limit = min(20 + 4 * target.size, _MAX_STEPS)
        start = jnp.int32(0), jnp.zeros_like(target), target, target, size > 0
        _, x, residual, _, _ = loops.while_loop(lambda carry: carry[4], step, start)
        solved = dot(residual, residual) <= eps(x) ** 0.5 * size
        return scale * (jnp.where(solved, x, jnp.nan) if strict else x)

    return lax.custom_linear_solve(multiply, target, solve, symmetric=True)
