"""The stages of `maximize` and `certify` when only whole-number points count."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.flags import both, choose, either, negated
from jaxsub._jax.types import Flag
from jaxsub.bounds import BOUNDS, staircase, top_corner, unit_gains
from jaxsub.constraints import Constraint
from jaxsub.constraints.integer_points import is_whole, rounded_inwards
from jaxsub.constraints.membership import inside
from jaxsub.objectives import Objective
from jaxsub.search._guaranteed import run_methods
from jaxsub.search._learn import learn, tested
from jaxsub.search._prove import Certificate, by_bound, prove
from jaxsub.search._relax import Relaxed, relax
from jaxsub.search._stages import Problem
from jaxsub.search.branch.goal import Goal
from jaxsub.search.branch.queue import close_gap
from jaxsub.search.local.rounding import rounded
from jaxsub.search.local.swaps import swap_search
from jaxsub.solvers import lazy_greedy
from jaxsub.solvers.core.ascent import climb
from jaxsub.solvers.core.driver import Outcome
from jaxsub.solvers.core.result import Status, status_unless, worst

_METHODS = "lazy greedy, with exchanges", "greedy and exchanges, with no guarantee"


def maximize_whole(
    f: Objective,
    constraint: Constraint,
    key: Array,
    start: Array | None,
    effort: int,
    goal: Goal | None,
) -> Outcome:
    """Take the best of greedy, the rounded relaxation and `start`, and improve it by exchanges."""
    region, valid = rounded_inwards(constraint)
    problem = learn(f, region, effort, whole=True)
    f, relaxed = problem.f, _between_whole_points(problem, effort)
    # Old gains are trusted only on proof, so that an assumption cannot cost any value.
    lazy = jnp.asarray(problem.facts.submodular.proved)
    greedy = _greedy(f, region, lazy)

    starts = [greedy.x]
    summit = greedy.x
    if f.smooth or region.is_box:
        summit = _relaxation(relaxed, key, greedy.x, effort)
        starts.append(rounded(f, region, summit))
    if start is not None:
        starts.append(rounded(f, region, _inside(region, start)))
    on_lattice = problem._replace(outer=_outer(region))
    if (priced := relax(on_lattice, [greedy.x], effort, whole=True)) is not None:
        starts.append(rounded(f, region, priced.x))
    x, value = swap_search(f, region, jnp.stack(starts), lazy, key, effort)

    certificate = _prove(on_lattice, relaxed, priced, x, summit, value, effort)
    guaranteed = problem.facts.all_of("monotone", "submodular").holds
    finite = True if start is None else jnp.isfinite(start).all()
    outcome = Outcome(
        _METHODS,
        x,
        history=jnp.stack([greedy.history[0], greedy.history[-1], value]),
        upper_bound=certificate.bound,
        status=worst(
            jnp.where(greedy.status == Status.NON_FINITE, greedy.status, 0),
            status_unless(Status.INVALID_PROBLEM, valid & finite),
        ),
        which_method=choose(guaranteed, 0, 1),
        assumed=certificate.assumed,
        refuted=certificate.refuted,
        whole=True,
    )
    if goal is None:
        return outcome

    def improve(x: Array) -> tuple[Array, Array]:
        # As many starts as before, so that nothing is compiled again.
        copies = np.tile(rounded(f, region, _inside(region, x)), (len(starts), 1))
        return swap_search(f, region, jnp.asarray(copies), lazy, key, effort)

    return close_gap(on_lattice, relaxed.facts, outcome, improve, goal)


def certify_whole(f: Objective, constraint: Constraint, given: Array, effort: int) -> Outcome:
    """Bound the best whole point, from a given one."""
    region, valid = rounded_inwards(constraint)
    problem = learn(f, region, effort, whole=True)
    f, relaxed = problem.f, _between_whole_points(problem, effort)
    x = jnp.round(given).astype(region.lower.dtype)
    value, status = _valued(f, region, x, valid & is_whole(given).all())
    summit = x
    if f.smooth:
        summit = loops.when(
            relaxed.facts.concave.holds, lambda: climb(f, region, x, effort).stationary, x
        )
    on_lattice = problem._replace(outer=_outer(region))
    priced = relax(on_lattice, [x], effort, whole=True)
    proved = _prove(on_lattice, relaxed, priced, x, summit, value, effort)
    outcome = Outcome("a given point, certified", x, value[None], proved.bound, status, whole=True)
    return outcome.replace(assumed=proved.assumed, refuted=proved.refuted)


def _between_whole_points(problem: Problem, effort: int) -> Problem:
    """Keep the facts that hold at fractional points too. Those that do not are no one's fault."""
    return tested(problem, problem.f, problem.facts, effort)._replace(refuted=problem.refuted)


def _relaxation(problem: Problem, key: Array, greedy: Array, effort: int) -> Array:
    """Return a good fractional point: the best of the guaranteed methods, after a climb."""
    f, region = problem.f, problem.constraint
    attempts = run_methods(problem, key, thorough=False)
    x = _best_of(f, [each.x for each in attempts], [each.ran for each in attempts])
    x = loops.when(negated(either(*(each.ran for each in attempts))), lambda: greedy, x)
    return climb(f, region, x, effort).stationary if f.smooth else x


def _prove(
    problem: Problem,
    relaxed: Problem,
    priced: Relaxed | None,
    x: Array,
    summit: Array,
    value: Array,
    effort: int,
) -> Certificate:
    certificate, facts = Certificate.of_nothing(problem), problem.facts
    if problem.f.sampled:
        return certificate
    if priced is not None:
        certificate = certificate.including(priced.bound, priced.assumed, 0)
    for bound in top_corner.BOUND, unit_gains.BOUND:
        applies = both(facts.all_of(*bound.needs).holds, problem.refuted == 0)
        applies = both(applies, negated(certificate.closes_on(value)))
        extend = functools.partial(by_bound, bound, problem, x, certificate)
        certificate = loops.when(applies, extend, certificate)

    # A bound on all points holds for whole ones too. The staircase is the one above, but coarser.
    others = [each for each in BOUNDS if each not in (top_corner.BOUND, staircase.BOUND)]
    others = others if problem.f.smooth or problem.constraint.is_box else []
    relaxed = relaxed._replace(outer=problem.outer)
    continuous = prove(relaxed, summit, summit, value, certificate, effort, others, whole=True)
    return _rounded_down(problem.f, certificate, continuous)


@compiled()
def _rounded_down(f: Objective, on_lattice: Certificate, continuous: Certificate) -> Certificate:
    best = loops.select(continuous.refuted == on_lattice.refuted, continuous, on_lattice)
    return best._replace(bound=jnp.where(f.has_whole_values(), jnp.floor(best.bound), best.bound))


@compiled()
def _outer(region: Constraint) -> Constraint:
    """Return the set on which to prove bounds, with its whole corners."""
    return region.outer_set().replace(upper=region.upper)


@compiled()
def _greedy(f: Objective, region: Constraint, lazy: Flag) -> Outcome:
    return lazy_greedy.run(f, region, lazy)


@compiled()
def _best_of(f: Objective, points: list[Array], wanted: list[Flag]) -> Array:
    values = jnp.nan_to_num(lax.map(lambda x: f(x), jnp.stack(points)), nan=-jnp.inf)
    return jnp.stack(points)[jnp.argmax(jnp.where(jnp.array(wanted), values, -jnp.inf))]


@compiled()
def _valued(f: Objective, region: Constraint, x: Array, valid: Array) -> tuple[Array, Array]:
    return f(x), status_unless(Status.INVALID_PROBLEM, valid & region.contains(x))


_inside = compiled()(inside)
