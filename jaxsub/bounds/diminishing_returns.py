"""A DR-submodular function is below its tangents along directions of one sign."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.flags import both, either, negated
from jaxsub._jax.types import Flag, PyTree
from jaxsub.bounds.protocol import Bound, Proof, Tier, at_point
from jaxsub.bounds.tangents import TangentRelaxation, Tangents, enclosed_tangent, raised, tangents
from jaxsub.constraints import Constraint
from jaxsub.constraints.moves import share_left
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.intervals.interval import Interval, neighbourhood
from jaxsub.numerics.line_search import inward
from jaxsub.numerics.rounding import allowance, eps, least, rounded_up, tolerance, total, upper_sum
from jaxsub.objectives import Objective
from jaxsub.objectives.protocol import least_slopes
from jaxsub.properties import Facts, compiled_without_proofs


class Extremes(NamedTuple):
    """What the slopes along the box's diagonal say of a function that is meant to be DR.

    Attributes:
        dr_submodular: False if the facts rule that out, or a slope grew.
        monotone: False if it surely falls by more than rounding.
        descents: For each coordinate, the steepest that it falls along it, anywhere.
        start: At most its value at `lower`.
        floor: A number that it is nowhere below, on the box.
        slack: What it may gain by having its properties only to within rounding.
    """

    dr_submodular: Array
    monotone: Array
    descents: Array
    start: Array
    floor: Array
    slack: Array

    def max_decrease(self, height: Array) -> Array:
        """Return the most that it can lose when a point rises by no more than `height`."""
        falls = jnp.where(height > 0, jnp.broadcast_to(self.descents, height.shape) * height, 0)
        return rounded_up(total(falls), allowance(self.descents))


@compiled_without_proofs()
def extremes(f: Objective, box: Constraint, facts: Facts) -> Extremes:
    """Limit how far `f` can fall by its slopes at `upper`, which are its least."""
    lower, upper, width = box.lower, box.upper, box.upper - box.lower
    dr, start = facts.dr_submodular, f.enclose(lower).low
    slack = f.property_error("dr_submodular", lower, upper)
    if dr.proved is True and facts.monotone.proved is True:
        yes = jnp.bool_(True)
        return Extremes(yes, yes, jnp.zeros_like(width), start, start - slack, slack)

    if not dr.needs_testing:
        middle = last = least_slopes(f, lower, upper)
        grew: Flag = False
    else:
        # A loop compiles the gradient once. Its last interval reaches the corner.
        near = neighbourhood(_diagonal(box), lower[None], upper[None])
        near = near._replace(high=near.high.at[2].set(upper))
        low, high = lax.map(lambda x: f.enclose_gradient(x)[1], near)
        low, high = (jnp.where(width[None] > 0, end, 0) for end in (low, high))
        last, middle = Interval(low[2], high[2]), Interval(low[1], high[1])
        grew = (low[1:] > high[:-1]).any()

    scale = jnp.nan_to_num(abs(middle.high) * width, posinf=0).sum()
    noise = 4 * tolerance(lower) * (scale + jnp.nan_to_num(abs(start), posinf=0)) + slack
    rises = (jnp.maximum(-last.high, 0) * width).sum() <= noise
    limits = Extremes(
        dr_submodular=jnp.asarray(both(dr.usable, negated(grew))),
        monotone=jnp.asarray(either(facts.monotone.proved, rises)),
        descents=jnp.maximum(-last.low, 0),
        start=start,
        floor=start,
        slack=slack,
    )
    return limits._replace(floor=-upper_sum(-start, limits.max_decrease(width), slack))


def seems_to_hold(f: Objective, box: Constraint, facts: Facts) -> Flag:
    """Return `extremes(...).dr_submodular`, with no intervals unless a rounded slope grows."""
    if not facts.dr_submodular.needs_testing:
        return facts.dr_submodular.usable
    unrefuted: PyTree = np.True_
    grows = _a_slope_grows(f, box)
    unrefuted = loops.when(grows, lambda: extremes(f, box, facts).dr_submodular, unrefuted)
    return both(facts.dr_submodular.usable, unrefuted)


@compiled()
def _a_slope_grows(f: Objective, box: Constraint) -> Array:
    slopes = lax.map(jax.grad(f), _diagonal(box))
    return (slopes[1:] > slopes[:-1]).any(where=(box.upper > box.lower)[None])


def _diagonal(box: Constraint) -> Array:
    lower, upper = box.lower, box.upper
    return inward(jnp.stack([lower, lower / 2 + upper / 2, upper]), lower[None], upper[None])


def by_tangent(limits: Extremes, found: Tangents) -> Array:
    """Bound the optimum from the tangents at one or more points `x`.

    `value + rise` is at least the value of a point that lies above the optimum, by no more than `x`
    lies above `lower`.
    """
    decrease = limits.max_decrease(found.height)
    return least(upper_sum(found.value, found.rise, limits.slack, decrease))


def by_shrunken_tangent(limits: Extremes, found: Tangents) -> Array:
    """Bound the optimum from the shrunken tangents at one or more points `x`.

    With `s = share_left(x)` and `move` the move to the optimum, `value + rise` is at least
    `f(x + s * move)`. That point lies above the optimum, as `by_tangent` needs. And by concavity
    along the ray between them, it keeps the share `min(s)` of the optimum's height over the floor.
    """
    above = upper_sum(found.value, found.rise, limits.slack)
    odds = rounded_up(ratio(1, found.left, jnp.inf)) - 1
    lost = rounded_up(odds * (above - limits.floor))
    return least(by_tangent(limits, found), upper_sum(above, lost))


def prove(f: Objective, constraint: Constraint, facts: Facts, x: Array) -> Proof:
    """Use the shrunken tangents at `x` and at `lower`, and how nearly stationary `x` is."""
    points, shrunken = _points(f, constraint, x)
    found = tangents(f, constraint, points, shrunken)
    return _conclude(extremes(f, constraint, facts), found, shrunken)


@compiled()
def _points(f: Objective, box: Constraint, x: Array) -> tuple[Array, Array]:
    points, shrunken = [x, x, box.lower], [False, True, True]
    if not f.exact_gradients:  # A root is far less steep a little above 0.
        points, shrunken = points + [raised(box, p, eps(x) ** 0.7) for p in points], 2 * shrunken
    return jnp.stack(points), jnp.array(shrunken)


@compiled()
def _conclude(limits: Extremes, found: Tangents, shrunken: Array) -> Proof:
    # The larger of x and the optimum loses at most this beside the optimum, and the smaller of them
    # beside `lower`.
    decrease = limits.max_decrease(found.height) + limits.slack
    stationary = upper_sum(2 * found.value, found.rise, -limits.start, 2 * decrease)
    bound = least(
        by_shrunken_tangent(limits, found._replace(rise=jnp.where(shrunken, found.rise, jnp.inf))),
        jnp.where(shrunken, jnp.inf, stationary),
    )
    return Proof(bound, limits.dr_submodular, found.vertex[0])


def by_two_stationary_points(
    f: Objective, constraint: Constraint, points: Array, limits: Extremes
) -> Array:
    """Bound the optimum from two points, of which the second lies in the room above the first.

    This is the guarantee of `two_phase`, applied to `f` less its floor.
    """

    def term(upper: Array, x: Array) -> tuple[Array, Array]:
        part = constraint.with_upper(upper)
        x = jnp.minimum(x, part.upper)
        # The second set must be cut by the very point at which the first tangent is taken.
        x = x if f.exact_gradients else inward(raised(part, x, eps(x)), part.lower, part.upper)
        found = tangents(f, part, x[None], jnp.array([False]))
        return constraint.upper - (x - constraint.lower), upper_sum(2 * found.value, found.rise)[0]

    first, second = loops.scan(term, constraint.upper, points)[1]
    return least(upper_sum(first, second, -3 * limits.floor, 4 * limits.slack))


def known_rise(
    f: Objective, box: Constraint, x: Array, direction: Array, rise: Array, shrunken: bool
) -> Tangents:
    """Make a proof of a linear program that a step solved for a rounded gradient.

    `rise` bounds `direction @ (v - lower)` on the set. The true slopes at `x` may exceed
    `direction`. Part of that excess is charged as a share of `rise`, and the rest on the whole box.
    """
    x, value, slopes = enclosed_tangent(f, box, x)
    left = share_left(box, x)
    steepest = rounded_up(slopes.high * left) if shrunken else slopes.high
    # In a down-closed set, the best `v` leaves the falling coordinates at `lower`.
    covered = jnp.maximum(direction, 0) if box.is_down_closed else direction
    shares = allowance(x) * jnp.array([0, 4, 64, 1024], x.dtype)
    excess = jnp.maximum(steepest[None] - covered[None] * (1 + shares[:, None]), 0)
    beyond = total(excess * (box.tightened().upper - box.lower)[None])
    rise = least(upper_sum(rounded_up(rise * (1 + shares)), rounded_up(beyond, allowance(x))))
    return Tangents(value.high, rise, left.min(), x - box.lower, x)


BOUND = Bound(
    "diminishing returns",
    needs=("dr_submodular",),
    prove=at_point(prove),
    suits=lambda query: query.f.smooth,
    relax=lambda box: TangentRelaxation(box.f, True, concave=False),
    tier=lambda query: Tier.TANGENTS if query.f.smooth and not query.facts.concave.holds else None,
)
