"""Upper bounds on the optimum that can be worked out at any point of the set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsub.constraints import Constraint
from jaxsub.constraints._box import enclosing_box
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import dot, eps, ratio, rounding
from jaxsub.numerics.search import between
from jaxsub.objectives import Best, Coordinate, Objective, Properties
from jaxsub.solvers import _sweep
from jaxsub.solvers._climb import climb
from jaxsub.solvers._knowledge import both, either, negated
from jaxsub.solvers._linear import best_move, dr_bound, least, share_left, survey, tangent
from jaxsub.solvers._result import Status

# How many coordinates' gains are worked out at once. For a plain function each is an evaluation.
_BATCH = 32


def least_bound(
    f: Objective, constraint: Constraint, x: Array, known: Properties, effort: int
) -> tuple[Array, Array]:
    """Return the least bound that the `known` properties allow, and whether they seemed to hold."""
    constraint = constraint._widened()._tightened()._sharpened()
    unknown = jnp.full((), jnp.inf, x.dtype), jnp.bool_(True)
    stepped = both(known.monotone, known.submodular, negated(both(known.dr_submodular, f.smooth)))
    ends = jnp.stack([constraint.lower, x])
    bounds, consistent = zip(
        loops.when(both(known.submodular), lambda: _sweep_bound(f, constraint, x, known), unknown),
        loops.when(stepped, lambda: staircase_bound(f, constraint, ends), unknown),
        strict=True,
    )
    top = loops.when(both(known.monotone), lambda: f(constraint.upper), unknown[0])
    sloped = _gradient_bound(f, constraint, x, known, effort) if f.smooth else unknown[0]
    return least(top, sloped, *bounds), jnp.stack(consistent).all()


def _gradient_bound(
    f: Objective, constraint: Constraint, x: Array, known: Any, effort: int
) -> Array:
    """Bound the optimum by tangents: of `f` if it is concave or DR, and of a concave majorant."""
    lower, upper = constraint.lower, constraint.upper
    majorant = f.majorant(lower, upper)
    if majorant is None and known.concave is False and known.dr_submodular is False:
        return jnp.full((), jnp.inf, x.dtype)

    above = f if majorant is None else majorant
    top = x if majorant is None else climb(majorant, constraint, x, effort)
    points, values, gradients = jax.vmap(lambda at: tangent(f, constraint, at)[1])(
        jnp.stack([x, lower])
    )
    _, (top, top_value, top_gradient) = tangent(above, constraint, top)
    left = jax.vmap(lambda at: share_left(constraint, at))(points)

    def solve(oracle: Any, direction: Array) -> tuple[Any, Array]:
        move, oracle = best_move(constraint, direction, oracle)
        return oracle, move.bound

    directions = jnp.vstack([top_gradient, gradients[0], gradients * left])
    slopes = loops.scan(solve, constraint.oracle_state(), directions)[1]

    def gap(slope: Array, gradient: Array, at: Array) -> Array:
        return slope - dot(gradient, at - lower) + rounding(x) * dot(abs(gradient), at - lower)

    concave = top_value + gap(slopes[0], top_gradient, top)
    concave += rounding(x) * above.magnitude(lower, upper)
    facts = survey(f, constraint)
    stationary = 2 * values[0] + gap(slopes[1], gradients[0], points[0]) - facts.floor + facts.fall
    dr = least(
        dr_bound(facts, left.min(axis=1), values, slopes[2:]),
        stationary + 4 * facts.noise,
    )
    return least(
        jnp.where(either(majorant is not None, known.concave), concave, jnp.inf),
        jnp.where(known.dr_submodular, dr, jnp.inf),
    )


def _sweep_bound(
    f: Objective, constraint: Constraint, x: Array, known: Properties
) -> tuple[Array, Array]:
    """Bound a submodular function on the whole box, by sweeping both its corners to `x`."""

    def follow(line: Any) -> tuple[Array, Best]:
        # The optimum is on one side of x, and then only one particle's regret matters.
        z, at = line.extra, line.at
        return z, line.best(jnp.stack([z, at.lower]), jnp.stack([at.upper, z]))

    def step(f: Objective, box: Constraint, state: _sweep.State, i: Any) -> Any:
        return _sweep.step(f, box, state, i, follow)

    box = enclosing_box(constraint)
    start = _sweep.init(f, box, [box.lower, box.upper], x)
    start = start._replace(concave=jnp.asarray(either(known.dr_submodular, known.concave)))
    outcome = _sweep.run("", step, f, box, start, None, None)
    bound = jnp.where(outcome.status == Status.SUCCESS, outcome.upper_bound, jnp.inf)
    return bound, jnp.not_equal(outcome.status, Status.VIOLATED_ASSUMPTION)


def staircase_bound(f: Objective, constraint: Constraint, points: Array) -> tuple[Array, Array]:
    """Bound a monotone submodular function, which may jump, from some points of the set.

    From any point, the optimum gains at most the sum of what its coordinates gain alone. Such a
    gain only rises, so between two grid values it is below that at the higher one. A line above
    these stairs, for each coordinate, leaves a linear program.

    Returns:
        The bound, and whether no gain was seen to fall, unless the data settle that.
    """
    tight = constraint._tightened()
    lower, upper = tight.lower, tight.upper
    shares = np.append(np.geomspace(1e-4, 1 / 8, 32, endpoint=False), np.linspace(1 / 8, 1, 29))
    levels = between(lower[None], upper[None], jnp.asarray(shares[:, None], lower.dtype))

    def from_point(oracle: Any, x: Array) -> tuple[Any, tuple[Array, Array]]:
        gains = all_gains(f, f.cache(x), x, jnp.maximum(levels, x[None]))
        slopes = ratio(gains[1:] - gains[:1], levels[:-1] - lower[None]).max(axis=0)
        move, oracle = best_move(tight, slopes, oracle)
        value = f(x)
        scale = abs(value) + abs(gains).max()
        bound = value + gains[0].sum() + move.bound + rounding(x) * x.size * scale
        return oracle, (bound, ~(jnp.diff(gains, axis=0) < -(eps(x) ** 0.5) * scale).any())

    bounds, rising = loops.scan(from_point, tight.oracle_state(), points)[1]
    checked = f.properties(lower, upper).monotone is not None
    return least(bounds, f(upper)), rising.all() | checked


def all_gains(f: Objective, cache: Any, x: Array, targets: Array) -> Array:
    """Return the gain from moving each coordinate of `x`, alone, to each row of `targets`."""

    def along(each: tuple[Array, Array, Array]) -> Array:
        i, current, values = each
        at = Coordinate(i, current, values.min(), values.max())
        return jax.vmap(lambda z: f.gain(cache, at, z))(values)

    return lax.map(along, (jnp.arange(x.size), x, targets.T), batch_size=_BATCH).T
