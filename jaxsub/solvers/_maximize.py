"""One call that picks the methods, polishes their points and proves how good the best one is."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub.constraints import Constraint
from jaxsub.constraints._box import Box
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import Flag, as_key, require_count
from jaxsub.objectives import Objective, Properties
from jaxsub.objectives._function import Assumptions, as_properties
from jaxsub.solvers import annealed_ascent
from jaxsub.solvers._bounds import least_bound
from jaxsub.solvers._climb import climb
from jaxsub.solvers._driver import Function, Outcome, fault, solve, worst
from jaxsub.solvers._knowledge import both, either, establish, negated
from jaxsub.solvers._linear import best_move, least, tangent
from jaxsub.solvers._plan import plan
from jaxsub.solvers._result import Result, Status
from jaxsub.solvers.coordinate_ascent import coordinate_ascent

# The size of the search, for each unit of effort.
_SWEEPS, _PARTICLES, _VERTICES, _ANNEALING = 20, 16, 4, 1000


def maximize(
    f: Function,
    constraint: Constraint,
    *,
    key: Any = None,
    assume: Assumptions = None,
    effort: int = 1,
) -> Result:
    """Return the best point that can be found, and the least bound that can be proved.

    It runs the guaranteed methods that suit the objective's properties, adds a multi-start search,
    and polishes every point. So it is never worse than those methods are with their defaults.
    Where no guarantee applies, `method` says so, and the bound may be `inf`.

    Args:
        f: The objective.
        constraint: The set.
        key: Draws the starts. `None` stands for `jax.random.key(0)`.
        assume: The properties that you vouch for, among `"submodular"`, `"dr_submodular"`,
            `"monotone"` and `"concave"`. Built-in objectives know their own. Of a plain function,
            nothing else is assumed.
        effort: Multiplies the number of starts and the limits on steps.

    Returns:
        The result. Its history holds the best value at `lower`, after the guaranteed methods, and
        after the search.

    Example:
        >>> f = js.objectives.quadratic([[-2, -1], [-1, -2]], [3, 3])
        >>> result = js.maximize(f, js.constraints.budget(1, jnp.ones(2)))
        >>> round(float(result.value), 3), round(float(result.proved_share), 3), result.method
        (2.25, 1.0, 'Frank-Wolfe, polished')
    """
    key = jax.random.key(0) if key is None else as_key(key)
    effort = require_count("effort", effort)
    return solve(_run, f, constraint, key, assumed=as_properties(assume), effort=effort)


def _run(
    f: Objective, constraint: Constraint, key: Array, assumed: Properties, effort: int
) -> Outcome:
    known, credible = establish(f, constraint, assumed)
    plan_key, search_key = jax.random.split(key)
    attempts = plan(f, constraint, known, plan_key)
    points = jnp.stack([each.x for each in attempts])

    # A local search alone finds the top of a concave function, and the corner that of a rising one.
    settled = both(isinstance(constraint, Box), known.monotone)
    explores = negated(either(settled, both(known.concave, f.smooth)))
    more = _more_starts(f, constraint, explores, search_key, effort)
    wanted = jnp.array([each.ran for each in attempts] + [explores] * len(more))
    polish = functools.partial(_polish, f, constraint, effort)
    polished = lax.map(
        lambda each: loops.when(each[1], lambda: polish(each[0]), each[0]),
        (jnp.concatenate([points, more]), wanted),
    )

    candidates = jnp.concatenate([constraint.lower[None], points, polished])
    values = lax.map(f, candidates)
    ranks = jnp.where(jnp.isnan(values), -jnp.inf, values)
    x = candidates[jnp.argmax(ranks)]
    bound, consistent = least_bound(f, constraint, x, known, effort)
    return Outcome(
        method=(*(each.name for each in attempts), "local search, with no guarantee"),
        which_method=jnp.argmax(jnp.array([*(each.guaranteed for each in attempts), True])),
        x=x,
        history=jnp.stack([values[0], ranks[: 1 + len(points)].max(), ranks.max()]),
        upper_bound=least(bound, *(each.bound for each in attempts)),
        status=worst(
            fault(Status.VIOLATED_ASSUMPTION, both(credible, consistent)),
            *(each.status for each in attempts),
            fault(Status.NON_FINITE, either(explores, settled, _has_slopes(f, constraint, x))),
            fault(Status.NON_FINITE, ~jnp.isnan(values)),
        ),
    )


def _has_slopes(f: Objective, constraint: Constraint, x: Array) -> Flag:
    """Return whether a local search had a gradient to follow at `x`."""
    return f.smooth and ~jnp.isnan(tangent(f, constraint, x)[1].gradient).any()


def _more_starts(
    f: Objective, constraint: Constraint, wanted: Flag, key: Array, effort: int
) -> Array:
    """Return `lower`, random vertices, and on a box the best points of an annealed swarm."""
    lower = constraint.lower
    vertex_key, swarm_key = jax.random.split(key)

    def vertex(oracle: Any, direction: Array) -> tuple[Any, Array]:
        move, oracle = best_move(constraint, direction, oracle)
        return oracle, constraint.pull_inside(lower + move.vector)

    def draw() -> Array:
        directions = jax.random.normal(vertex_key, (_VERTICES * effort, lower.size), lower.dtype)
        return loops.scan(vertex, constraint.oracle_state(), directions)[1]

    def anneal() -> Array:
        swarm, _ = annealed_ascent._fly(
            f, constraint, swarm_key, num_particles, _ANNEALING * effort
        )
        return swarm.points.T

    starts = [lower[None], loops.when(wanted, draw, jnp.tile(lower, (_VERTICES * effort, 1)))]
    if isinstance(constraint, Box) and f.smooth:
        num_particles = _PARTICLES * effort
        starts.append(loops.when(wanted, anneal, jnp.tile(lower, (num_particles, 1))))
    return jnp.concatenate(starts)


def _polish(f: Objective, constraint: Constraint, effort: int, x: Array) -> Array:
    """Sweep the coordinates, which leaps over dips, and then follow the gradient to the top."""
    if isinstance(constraint, Box):
        x = coordinate_ascent(f, constraint, start=x, num_sweeps=_SWEEPS * effort).x
    return climb(f, constraint, x, effort) if f.smooth else x
