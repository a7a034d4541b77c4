"""The last stage: the least bound that the facts allow."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.flags import both, choose, negated
from jaxsub._jax.host import bookkeeping, namespace
from jaxsub._jax.types import Flag, PyTree
from jaxsub.bounds import BOUNDS, Bound, Proof, concave
from jaxsub.constraints import Constraint
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Objective
from jaxsub.objectives.gradients import value_and_slopes
from jaxsub.objectives.terms import terms_of
from jaxsub.properties import Fact, Facts, Trust
from jaxsub.search._learn import tested
from jaxsub.search._stages import Problem, each, value_at
from jaxsub.solvers.core.ascent import climb
from jaxsub.solvers.implicit.multipliers import active_set

# A majorant is worth tightening if its gap is within this factor of the least so far.
_CONTENDER = 3
# Another tangent is taken while the last one leaves this relative gap.
_MAX_TANGENTS, _LOOSE = 3, 5e-4


class Certificate(NamedTuple):
    """The least bound so far, what it takes on trust, and the assumptions seen to fail."""

    bound: Array
    assumed: Trust
    refuted: Trust

    @classmethod
    def of_nothing(cls, problem: Problem) -> "Certificate":
        """Return the certificate before any bound."""
        bound = np.full((), np.inf, problem.outer.lower.dtype)
        return cls(bound, np.int32(0), namespace(problem.refuted).int32(problem.refuted))  # type: ignore[arg-type]

    @bookkeeping
    def including(self, bound: Array, assumed: Trust, refuted: Trust) -> "Certificate":
        """Take another bound into account."""
        better, xp = bound < self.bound, namespace(self, bound, assumed, refuted)
        assumed = xp.where(better, xp.int32(assumed), self.assumed)
        refuted = self.refuted | xp.int32(refuted)
        return Certificate(xp.where(better, bound, self.bound), assumed, refuted)

    @bookkeeping
    def closes_on(self, value: Array) -> Array:
        """Return whether no more than a trifle is left to gain over `value`, or to prove."""
        trifle = max(eps(value) ** 0.5 / 4, 1e-8) * abs(value)
        return (abs(self.bound - value) <= trifle) & (abs(value) < np.inf) & (self.refuted == 0)


def prove(
    problem: Problem,
    x: Array,
    stationary: Array,
    value: Array,
    certificate: Certificate,
    effort: int,
    bounds: Sequence[Bound] = BOUNDS,
    whole: bool = False,
) -> Certificate:
    """Try each bound that applies, from the point `x`, until one closes the gap to `value`.

    Tangents of a concave function are taken at `stationary`, which may be `x` itself. If `whole`,
    the bound need hold only for whole points.
    """
    if problem.f.sampled:
        return certificate
    majorant, is_concave = _majorant(problem.f, problem.outer), problem.facts.concave

    def attempt(flag: Flag, extend: Callable[[], Certificate]) -> Certificate:
        if flag is False:
            return certificate
        needed = both(flag, certificate.refuted == 0, negated(certificate.closes_on(value)))
        return loops.when(needed, extend, certificate)

    def by_tangent(f: Objective, outer: Constraint, facts: Facts, x: Array) -> Proof:
        return _tangent(f, outer, facts, x, False, effort)[1]

    if majorant is not None:
        certificate = attempt(
            True,
            lambda: _by_majorant(problem, majorant, stationary, value, certificate, effort, whole),
        )
    for bound in bounds:
        applies = both(
            problem.facts.all_of(*bound.needs).holds, bound.suits(problem.f, problem.facts)
        )
        if bound is concave.BOUND and majorant is not None:
            # If the data prove concavity, the majorant was the function itself.
            applies = both(applies, is_concave.assumed)
        at = x
        if bound is concave.BOUND:
            at = stationary
            bound = bound._replace(prove=by_tangent)
        certificate = attempt(applies, functools.partial(by_bound, bound, problem, at, certificate))
    return certificate


def _tangent(
    f: Objective, outer: Constraint, facts: Facts, x: Array, climbs: bool, effort: int
) -> tuple[Array, Proof]:
    """Bound a concave function by a tangent. While that is loose, climb on and take another."""

    def attempt(carry: tuple[Array, Proof], item: PyTree) -> tuple[Array, Proof]:
        (x, best), (moves,) = carry, item

        def another() -> tuple[Array, Proof]:
            top = loops.when(moves, lambda: climb(f, outer, x, effort).stationary, x)
            return top, _lower(best, concave.prove(f, outer, facts, top))

        return loops.when(_is_loose(value_at(f, x), best.bound), another, carry)

    nothing = Proof(np.full((), np.inf, x.dtype), np.True_, x)  # type: ignore[arg-type]
    moves = (np.arange(_MAX_TANGENTS) > 0) | climbs
    return each(attempt, (x, nothing), (moves,), (f, outer))


@bookkeeping
def _is_loose(value: Array, bound: Array) -> Array:
    return ~(bound - value <= _LOOSE * abs(value)) | (bound == np.inf)


@bookkeeping
def _lower(old: Proof, new: Proof) -> Proof:
    return loops.select(new.bound < old.bound, new, old)


def by_bound(bound: Bound, problem: Problem, x: Array, certificate: Certificate) -> Certificate:
    """Add one bound whose facts hold, unless its own witness refutes them."""
    f, constraint, outer, facts, _ = problem
    proof = bound.prove(f, outer, facts, x)
    trust = facts.trust_if_used(*bound.needs, *bound.also_uses)
    unseen: Flag = np.False_
    exceeded = loops.when(trust != 0, lambda: _exceeds(f, constraint, proof), unseen)
    refuted = choose(both(proof.consistent, negated(exceeded)), 0, trust)
    found = loops.when(proof.consistent, lambda: proof.bound, Certificate.of_nothing(problem).bound)
    return certificate.including(found, trust, refuted)


@compiled()
def _exceeds(f: Objective, constraint: Constraint, proof: Proof) -> Flag:
    x = constraint.pull_inside(proof.witness)
    return constraint.contains(x) & (f.enclose(x).low > proof.bound)


@compiled()
def _majorant(f: Objective, box: Constraint) -> Objective | None:
    return f.majorant(box.lower, box.upper)


def _by_majorant(
    problem: Problem,
    majorant: Objective,
    x: Array,
    value: Array,
    certificate: Certificate,
    effort: int,
    whole: bool,
) -> Certificate:
    """Maximise a concave function that is nowhere below `f`, then a tighter one if that pays."""
    if not majorant.smooth:
        return certificate
    # It holds the terms of a sum that are only assumed to be concave, even if the sum is not.
    trust = problem.facts.concave.trust
    unknown = Facts(
        Fact(),
        Fact(),
        Fact(),
        concave=Fact(holds=negated(problem.facts.concave.holds), trust=trust),
    )
    refuted = tested(problem, majorant, unknown, effort).refuted
    f, outer = problem.f, problem.outer

    def maximum(majorant: Objective, start: Array) -> tuple[Array, Array]:
        top, proof = _tangent(majorant, outer, problem.facts, start, True, effort)
        return top, proof.bound

    top, bound = maximum(majorant, x)
    certificate = certificate.including(bound, trust, refuted)
    if all(
        type(term).tighter_majorant is Objective.tighter_majorant for _, term in terms_of(f) if term
    ):
        return certificate

    def tighter() -> Certificate:
        better = _tighter_majorant(f, majorant, outer, top, whole)
        if better is None:
            return certificate
        return certificate.including(maximum(better, top)[1], trust, refuted)

    pays = both(
        _is_contender(bound, certificate.bound, value), negated(certificate.closes_on(value))
    )
    return loops.when(pays, tighter, certificate)


@bookkeeping
def _is_contender(bound: Array, least: Array, value: Array) -> Array:
    return bound - value <= _CONTENDER * (least - value)


@compiled("whole")
def _tighter_majorant(
    f: Objective, majorant: Objective, outer: Constraint, top: Array, whole: bool
) -> Objective | None:
    if outer.is_box or outer.linear_rows() is None:
        pressure = value_and_slopes(majorant, top, outer.lower, outer.upper)[1]
    else:
        active = active_set(majorant, outer, top)
        pressure = jnp.where(active.at_lower | active.at_upper, active.pressure, 0)
    return f.tighter_majorant(outer.lower, outer.upper, top, pressure, whole)
