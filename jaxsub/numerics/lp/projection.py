"""Euclidean projection on linear constraints, in general by a damped Newton method on the dual.

Let `y` be Lagrange multipliers, which are non-negative for the inequalities. The point of the box
that minimises the Lagrangian is `z(y) = clip(p - A'y)`, where `p` is the point to project. The dual
is convex and piecewise quadratic, with gradient `b - A z(y)`. Its Hessian is `A D A'`, where the
diagonal matrix `D` marks the coordinates that are not clipped.

Far from the set, most coordinates are clipped, so the Hessian is nearly zero and does not predict
the kinks that a step will meet. Damping therefore also gives each clipped coordinate a weight in
`D`. The weight is larger the closer the coordinate is to leaving its bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._jax import loops
from jaxsub.numerics.arrays import dot, ratio
from jaxsub.numerics.lp import knapsack
from jaxsub.numerics.lp.linear_system import LinearSystem
from jaxsub.numerics.lp.packing_set import PackingSet
from jaxsub.numerics.matrices.conjugate_gradients import conjugate_gradients
from jaxsub.numerics.matrices.matrix import Dense
from jaxsub.numerics.matrices.operators import GroupSums, Operator
from jaxsub.numerics.rounding import eps, tiny, tolerance

# With dense constraints of both signs, whose columns differ by many orders of magnitude, the method
# converges reliably but slowly. Such problems are called stiff here.
_MAX_ITERATIONS, _MAX_STIFF_ITERATIONS = 1000, 5000
_MAX_CONJUGATE_STEPS = 100
_STEP_LENGTHS = [1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6]


class _Problem(NamedTuple):
    """The set `A z <= b`, `low <= z <= high`, and how accurately to project on it.

    Attributes:
        equal: Which constraints are equalities, or `False` for a packing set.
        spans: How far each coordinate may have to move.
        squared_norms: The squared norm of each row of `A`. A 0 fixes that row's multiplier at 0.
        blur: Returns the rounding error of `p - A'y`, given `y`.
        allowed: Returns the tolerance on the residual of each constraint, given `p - A'y`.
    """

    A: Operator
    b: Array
    equal: Array | bool
    low: Array | float
    high: Array
    spans: Array
    squared_norms: Array
    blur: Callable[[Array], Array]
    allowed: Callable[[Array], Array]


class _Dual(NamedTuple):
    y: Array
    unclipped: Array
    gradient: Array
    excess: Array


def project(region: PackingSet, p: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the projection of `p`, whether the method converged, and the multipliers.

    `y` holds the initial multipliers: zeros, or the multipliers of a point near `p`.
    """
    if region.room.size == 0:
        return jnp.clip(p, 0, region.width), jnp.bool_(True), y
    if isinstance(region.A, GroupSums):
        z, y = knapsack.project(region, p)
        return region.pull_inside(z), jnp.bool_(True), y
    A, room, width = region
    # Multipliers only lower the coordinates, so a coordinate with `p <= 0` stays at 0.
    width = jnp.where(p > 0, width, 0)
    # Likewise, a constraint that the clipped `p` satisfies needs no multiplier. A norm of 0 marks
    # such a constraint.
    broken = A.load(jnp.clip(p, 0, width)) > room
    squared_norms = jnp.where(broken, A.map(jnp.square).dot(jnp.sign(width)), 0)
    blur = 4 * eps(p) * abs(p)
    # Repairing a violated constraint scales all its coordinates down. This limit keeps that change
    # within the rounding error of `p`.
    most_noise = tolerance(p) * room * ratio(jnp.where(width > 0, p, 0).max(), width.max())

    def allowed(unclipped: Array) -> Array:
        noise = A.dot(jnp.where((unclipped > -blur) & (unclipped < width + blur), blur, 0))
        return tolerance(p) * room + jnp.minimum(noise, most_noise)

    problem = _Problem(A, room, False, 0, width, width, squared_norms, lambda _: blur, allowed)
    end = _by_newton(problem, p, y)
    return region.pull_inside(end.unclipped), (end.excess <= 0).all(), end.y


def project_on_system(
    system: LinearSystem, target: Array, units: Array, y: Array, fallback: Array
) -> tuple[Array, Array, Array]:
    """Project like `project`, but for constraints of any sign and coordinates scaled by `units`.

    `fallback` is a feasible point, which is returned if the method finds no other.
    """
    units = jnp.where(system.upper > system.lower, units, 1)
    A, sizes = system.A.scaled(units), system.sizes.scaled(units)
    p, low, high = target / units, system.lower / units, system.upper / units

    def point(unclipped: Array) -> Array:
        x = jnp.clip(unclipped * units, system.lower, system.upper)
        return jnp.where(
            unclipped <= low, system.lower, jnp.where(unclipped >= high, system.upper, x)
        )

    # The answer is no further from `p` than the fallback is, however wide the box.
    far = jnp.maximum(abs(p - fallback / units), sizes.transposed_dot(abs(y)) + eps(p) * abs(p))
    problem = _Problem(
        A,
        system.b,
        system.equal,
        low,
        high,
        spans=jnp.minimum(high - low, far.max() + tiny(p) ** 0.5),
        squared_norms=A.map(jnp.square).dot(jnp.sign(high - low)),
        blur=lambda y: 4 * eps(p) * (abs(p) + sizes.transposed_dot(abs(y))),
        allowed=lambda unclipped: system.slack(point(unclipped)) / 2,
    )
    end = _by_newton(problem, p, y)
    x = point(end.unclipped)
    holds = system.holds(x)
    converged = holds & (end.excess <= system.slack(x) / 2).all()
    return jnp.where(holds, x, fallback), converged, jnp.where(holds, end.y, 0)


def _by_newton(problem: _Problem, p: Array, y: Array) -> _Dual:
    A, b, equal, low, high, spans, squared_norms, blur, allowed = problem
    lengths = jnp.array(_STEP_LENGTHS, p.dtype)
    stiff = isinstance(A, Dense) and not isinstance(equal, bool)
    limit = _MAX_STIFF_ITERATIONS if stiff else _MAX_ITERATIONS

    def evaluate(y: Array, running: Array | None = None) -> _Dual:
        unclipped = p - A.transposed_dot(y)
        if running is not None:
            # The running sum keeps the digits that cancel in `p - A'y`. Clipping the sum to within
            # rounding error of that difference makes it exact for some point within rounding error
            # of `p`.
            unclipped = jnp.clip(running, unclipped - 2 * blur(y), unclipped + 2 * blur(y))
        gradient = b - A.load(jnp.clip(unclipped, low, high))
        residual = abs(jnp.where(equal, gradient, jnp.minimum(gradient, y * squared_norms)))
        return _Dual(y, unclipped, gradient, residual - allowed(unclipped))

    def change(now: _Dual, move: Array) -> tuple[Array, Array]:
        """Return the change of the dual over `move`, free of cancellation, and the new point."""
        unclipped = now.unclipped - A.transposed_dot(move)
        before, after = jnp.clip(now.unclipped, low, high), jnp.clip(unclipped, low, high)
        second_order = dot(after - before, unclipped - (after + before) / 2)
        return dot(now.gradient, move) + second_order, unclipped

    def iterate(carry: tuple[Array, Array, _Dual]) -> tuple[Array, Array, _Dual]:
        count, damping, now = carry
        distance = abs(now.unclipped - jnp.clip(now.unclipped, low, high))
        weights = ratio(damping * spans, damping * spans + distance)
        # The ridge only keeps dependent rows solvable. A larger one would slow convergence.
        ridge = damping / 1000 + 8 * eps(p)
        if isinstance(equal, bool):
            # A multiplier that a gradient step would take to 0 is moved directly to 0.
            moving = (now.y * squared_norms > now.gradient) & (squared_norms > 0)
            newton = _newton_step(A, weights, moving, ridge, now.gradient)
            direction, trials = jnp.where(moving, newton, -now.y), lengths
        else:
            direction, longest = _guarded_step(A, weights, equal, ridge, now, squared_norms > 0)
            # Also try the full step, clipped, which can deactivate many constraints at once.
            trials = jnp.append(longest * lengths, 1)
        least = jnp.where(equal, -jnp.inf, -now.y)
        moves = jnp.maximum(trials[:, None] * direction[None], least[None])
        changes, points = jax.vmap(change, (None, 0))(now, moves)
        changes = jnp.nan_to_num(changes, nan=jnp.inf)
        k = jnp.argmin(changes)
        improves = changes[k] < 0
        length = lengths[k % lengths.size]
        factor = jnp.where(improves, jnp.where(length == 1, 0.1, 0.5 / length), 100)
        damping = jnp.clip(damping * factor, 8 * eps(p), 1e4)
        reached = loops.select(improves, (now.y + moves[k], points[k]), (now.y, now.unclipped))
        return count + 1, damping, evaluate(*reached)

    return loops.while_loop(
        lambda carry: (carry[2].excess > 0).any() & (carry[0] < limit),
        iterate,
        (jnp.int32(0), jnp.asarray(1e-4, p.dtype), evaluate(jnp.where(squared_norms > 0, y, 0))),
    )[2]


def _guarded_step(
    A: Operator, weights: Array, equal: Array, ridge: Array, now: _Dual, usable: Array
) -> tuple[Array, Array]:
    """Return a Newton step, and the fraction of it after which a multiplier would turn negative.

    Constraints of both signs nearly cancel, so clipping one entry of the step would make the other
    entries wrong.
    """

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moving, _, _ = carry
        step = _newton_step(A, weights, moving, ridge, now.gradient, stiff=True)
        blocked = moving & ~equal & (now.y <= 0) & (step < 0)
        return moving & ~blocked, jnp.where(moving, step, 0), blocked.any()

    moving = usable & (equal | (now.y > 0) | (now.gradient < 0))
    step = loops.while_loop(lambda carry: carry[2], solve, (moving, now.y, jnp.bool_(True)))[1]
    reach = ratio(now.y, jnp.where(equal, 0, -step), jnp.inf).min()
    return step, jnp.minimum(reach * (1 + 4 * eps(step)), 1)


def _newton_step(
    A: Operator, weights: Array, moving: Array, damping: Array, gradient: Array, stiff: bool = False
) -> Array:
    """Solve `(H + damping diag(H)) step = -gradient`, with `H = A D A'`, for the `moving` rows."""
    target = jnp.where(moving, -gradient, 0)
    if isinstance(A, Dense):
        rows = jnp.where(moving[:, None], A.values * jnp.sqrt(weights)[None], 0)
        if stiff:
            # A QR factorisation of the rows keeps twice as many digits as factoring the Hessian.
            norms = jnp.linalg.norm(rows, axis=1)
            ridge = jnp.where(moving, jnp.maximum(damping, 4 * eps(norms) ** 0.75) * norms, 1)
            triangle = jnp.linalg.qr(jnp.vstack([rows.T, jnp.diag(ridge)]), mode="r")
            return jax.scipy.linalg.cho_solve((triangle, False), target)
        hessian = dot(rows, rows.T)
        ridge = jnp.where(moving, damping * jnp.diagonal(hessian), 1)
        factor = jax.scipy.linalg.cho_factor(hessian + jnp.diag(ridge))
        return jax.scipy.linalg.cho_solve(factor, target)

    diagonal = A.map(jnp.square).dot(weights)
    ridge = jnp.where(moving, damping * diagonal, 1)
    scale = jax.lax.rsqrt(diagonal + ridge)  # The scaled system has a unit diagonal.

    def multiply(direction: Array) -> Array:
        direction = scale * direction
        curved = A.dot(weights * A.transposed_dot(direction))
        return scale * (jnp.where(moving, curved, 0) + ridge * direction)

    return scale * conjugate_gradients(multiply, scale * target, 1e-2, _MAX_CONJUGATE_STEPS)[0]
