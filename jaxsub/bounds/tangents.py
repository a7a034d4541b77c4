"""Tangents whose every rounding error is known, and the linear programs over them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax.pytree import static
from jaxsub._jax.types import Flag, on_host
from jaxsub.constraints import Constraint
from jaxsub.constraints.moves import best_moves, share_left
from jaxsub.numerics.intervals.interval import Interval, neighbourhood
from jaxsub.numerics.line_search import inward
from jaxsub.numerics.rounding import allowance, chord_error, rounded_up, totals, upper_sum
from jaxsub.objectives import Feedback, Grid, Objective, Relaxation, Table
from jaxsub.objectives.protocol import least_slopes
from jaxsub.properties import compiled_without_proofs
from jaxsub.sweep import Corners


class Tangents(NamedTuple):
    """What the tangents at some points `p` allow, with `g` for the gradient.

    Attributes:
        value: At least `f(p)`.
        rise: At least `g @ (v - p)` for all `v` in the set or, for a shrunken tangent,
            `(g * share_left(p)) @ (v - lower)`.
        left: The least entry of `share_left(p)`.
        height: `p - lower`.
        vertex: The `v` that rises most, or else `p`.
    """

    value: Array
    rise: Array
    left: Array
    height: Array
    vertex: Array


def enclosed_tangent(f: Objective, box: Corners, x: Array) -> tuple[Array, Interval, Interval]:
    """Return a point at or next to `x`, and intervals for the value and the slopes there.

    Unless the gradient is exact, the point is moved off the faces, and the intervals cover its
    neighbours too. So they hold the slopes on both sides of any kink that rounding could hide.
    """
    if f.exact_gradients:
        return x, *f.enclose_gradient(x)
    x = inward(x, box.lower, box.upper)
    value, slopes = f.enclose_gradient(neighbourhood(x, box.lower, box.upper))
    return x, value, Interval(*(jnp.where(box.upper > box.lower, end, 0) for end in slopes))


def raised(box: Constraint, x: Array, of_width: float = 0, of_height: float = 0) -> Array:
    """Raise `x` by shares of the box's width and of its own height above `lower`."""
    rise = of_width * (box.upper - box.lower) + of_height * (x - box.lower)
    return jnp.minimum(x + rise, box.upper)


def tangents(f: Objective, constraint: Constraint, points: Array, shrunken: Array) -> Tangents:
    """Solve one linear program for each of the `points`."""
    directions, at_lower = _programs(f, constraint, points, shrunken)
    start, moves = on_host(at_lower), best_moves(constraint, directions)
    return start._replace(rise=start.rise + moves.bound, vertex=start.vertex + moves.vector)


def tangent_plane(
    f: Objective, box: Constraint, x: Array, shrinks: Array
) -> tuple[Array, Tangents]:
    """Return the direction of a tangent's linear program, and the tangent for `v = lower`."""
    x, value, (low, high) = enclosed_tangent(f, box, x)
    left, height = share_left(box, x), x - box.lower
    # The steepest slope may apply above `x` and the least below it. Their chord covers both.
    chord = low + (high - low) * left
    noise = chord_error(x) * jnp.maximum(abs(low), abs(high))
    direction = jnp.where(shrinks, (high + noise) * left, chord + noise)
    behind, size = totals(low * height, abs(low) * height)
    rise = jnp.where(shrinks, 0, allowance(x) * size - behind)
    return direction, Tangents(value.high, rise, left.min(), height, box.lower)


@compiled_without_proofs()
def _programs(
    f: Objective, box: Constraint, points: Array, shrunken: Array
) -> tuple[Array, Tangents]:
    return lax.map(lambda item: tangent_plane(f, box, *item), (points, shrunken))


class TangentRelaxation(Relaxation):
    """A tangent. The multipliers are its point, which follows the maximisers as in Frank-Wolfe.

    Attributes:
        holds: Whether `f` is concave, or else DR-submodular.
        concave: Which of the two. Below the point, a DR function has its least slopes at `upper`.
    """

    f: Objective
    holds: Flag
    concave: bool = static()

    is_affine = True
    num_steps = 12

    def start(self, grid: Grid, x: Array) -> Array:
        return x

    def table(self, grid: Grid, point: Array) -> Table:
        point = jnp.clip(point, grid.lower, grid.upper)
        point, value, (down, up) = enclosed_tangent(self.f, grid, point)
        if not self.concave:
            down = jnp.minimum(least_slopes(self.f, grid.lower, grid.upper).low, down)
        moves = grid.levels - point[None]
        heights = jnp.where(moves > 0, up[None], jnp.where(moves < 0, down[None], 0)) * moves
        name = "concave" if self.concave else "dr_submodular"
        offset = upper_sum(value.high, self.f.property_error(name, grid.lower, grid.upper))
        return Table(jnp.where(self.holds, offset, jnp.inf), rounded_up(heights))

    def improved(self, grid: Grid, point: Array, feedback: Feedback) -> Array:
        point, target = (
            jnp.clip(point, grid.lower, grid.upper),
            self.solution(grid, point, feedback.weights)[0],
        )
        return point + 2 / (feedback.number.astype(point.dtype) + 4) * (target - point)
