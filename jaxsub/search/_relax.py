"""The stage that tightens the relaxation which an objective offers, while that pays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.types import PyTree, is_traced
from jaxsub.bounds import relaxations
from jaxsub.constraints import Constraint
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Objective
from jaxsub.objectives.terms import terms_of
from jaxsub.properties import Trust
from jaxsub.search._stages import Problem

_MAX_ROUNDS = 12
# A round pays if it closes this share of what is left of the gap.
_WORTHWHILE = 0.05
_NUM_LEVELS = 24


class Relaxed(NamedTuple):
    """A bound, the assumptions under it, and the relaxation's solution as a point of the set."""

    bound: Array
    assumed: Trust
    x: Array


def relax(
    problem: Problem, points: list[Array], effort: int, whole: bool = False
) -> Relaxed | None:
    """Start from the best of some feasible points. Return `None` if no relaxation is offered."""
    f, constraint, outer, _, _ = problem
    terms = [type(term) for _, term in terms_of(f) if term]
    if f.sampled or all(term.relaxation is Objective.relaxation for term in terms):
        return None
    subsets = whole and not is_traced(outer) and bool(_widest(outer) <= 1)
    return _relax(f, constraint, outer, points, effort, whole, 2 if subsets else _NUM_LEVELS)


@compiled()
def _widest(box: Constraint) -> Array:
    return (box.upper - box.lower).max()


@compiled("effort", "whole", "num_levels")
def _relax(
    f: Objective,
    constraint: Constraint,
    outer: Constraint,
    points: list[Array],
    effort: int,
    whole: bool,
    num_levels: int,
) -> Relaxed | None:
    relaxation = relaxations.of_terms(f, outer.lower, outer.upper)
    if relaxation is None:
        return None
    values = jnp.nan_to_num(lax.map(lambda x: f(x), jnp.stack(points)), nan=-jnp.inf)
    x, value = jnp.stack(points)[values.argmax()], values.max()
    size = 2 if relaxation.is_affine else num_levels
    grid = relaxations.make_grid(outer.lower, outer.upper, size, whole)
    pricer = relaxations.Pricer.of_set(outer, grid)
    enough = value + max(eps(x) ** 0.5 / 4, 1e-8) * abs(value)

    def advance(carry: PyTree) -> PyTree:
        count, now, bound, _, _ = carry
        now, found = relaxations.one_round(relaxation, pricer, grid, now, value, enough)
        pays = (bound - found.bound > _WORTHWHILE * (found.bound - value)) & (found.bound > enough)
        x = relaxation.solution(grid, now.multipliers, found.weights)[0]
        goes_on = pays & (count + 1 < _MAX_ROUNDS * effort)
        return count + 1, now, jnp.minimum(bound, found.bound), x, goes_on

    unknown = jnp.full_like(value, jnp.inf)
    start = jnp.int32(0), relaxations.begin(relaxation, grid, x), unknown, x, jnp.bool_(True)
    _, _, bound, solution, _ = loops.while_loop(lambda carry: carry[-1], advance, start)
    solution = constraint.pull_inside(jnp.clip(solution, outer.lower, outer.upper))
    usable = constraint.contains(solution) & (constraint.linear_rows() is not None)
    return Relaxed(bound, relaxation.trust, jnp.where(usable, solution, x))
