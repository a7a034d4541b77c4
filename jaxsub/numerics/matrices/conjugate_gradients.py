"""Solving a symmetric system that is known only by its products, with derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.types import PyTree
from jaxsub.numerics.arrays import dot, ratio
from jaxsub.numerics.rounding import eps


def conjugate_gradients(
    multiply: Callable[[Array], Array], target: Array, accuracy: float = 0.0, max_steps: int = 2000
) -> tuple[Array, Array]:
    """Solve `multiply(x) = target` to a relative accuracy, for a matrix of norm about 1.

    JAX's own method divides by 0 if the matrix is singular along a search direction. This method
    stops at such a direction. It also stops at a direction of negative curvature, after one step
    that treats the curvature as positive.

    Returns:
        The last iterate, and whether it solves the system.
    """
    scale = abs(target).max(initial=0)
    target = ratio(target, scale)
    size, noise = dot(target, target), 4 * eps(target)

    def step(carry: PyTree) -> PyTree:
        count, x, residual, direction, _ = carry
        image, before = multiply(direction), dot(residual, residual)
        curvature, least = dot(direction, image), noise * dot(direction, direction)
        length = jnp.where(abs(curvature) > least, ratio(before, abs(curvature)), 0)
        residual = residual - length * image
        after = dot(residual, residual)
        running = (curvature > least) & (after > max(accuracy, noise) ** 2 * size) & (count < limit)
        turned = residual + ratio(after, before) * direction
        return count + 1, x + length * direction, residual, turned, running

    limit = min(20 + 4 * target.size, max_steps)
    start = jnp.int32(0), jnp.zeros_like(target), target, target, size > 0
    _, x, residual, _, _ = loops.while_loop(lambda carry: carry[4], step, start)
    return scale * x, dot(residual, residual) <= eps(x) * size


def solve_semidefinite(multiply: Callable[[Array], Array], target: Array, strict: bool) -> Array:
    """Run `conjugate_gradients` with derivatives. If `strict`, a failure gives NaN."""

    def solve(multiply: Callable[[Array], Array], target: Array) -> Array:
        x, solved = conjugate_gradients(multiply, target)
        return jnp.where(solved, x, jnp.nan) if strict else x

    return lax.custom_linear_solve(multiply, target, solve, symmetric=True)
