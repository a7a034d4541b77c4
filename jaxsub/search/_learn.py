"""The first stage: finding out what may be counted on."""

import functools
import operator

from jax import Array

from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.flags import both, choose, either
from jaxsub._jax.host import on_host
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint
from jaxsub.objectives import Objective
from jaxsub.objectives.terms import assumptions_of
from jaxsub.properties import Facts, Properties, Trust, trust_in
from jaxsub.search._counterexamples import counterexamples, whole_counterexamples
from jaxsub.search._stages import Problem


def learn(f: Objective, constraint: Constraint, effort: int, whole: bool = False) -> Problem:
    """Gather the facts from the data, the code and the assumptions, and test the assumed ones.

    If `whole`, they are tested on whole-number points alone.
    """
    f = f.with_proofs(constraint.lower, constraint.upper)
    facts, outer, contradicted = _gather(f, constraint)
    facts, contradicted = on_host((facts, contradicted))
    problem = Problem(f, constraint, outer, facts, contradicted)
    if f.sampled:
        return problem
    return tested(problem, f, facts, effort, whole)


def tested(
    problem: Problem, f: Objective, facts: Facts, effort: int, whole: bool = False
) -> Problem:
    """Search for evidence against what is assumed of `f`, and withdraw all that rests on it."""
    if not any(fact.needs_testing for fact in facts):
        return problem
    curved = either(facts.concave.assumed, facts.dr_submodular.assumed) is not False
    failures: PyTree = loops.when(
        either(*(fact.assumed for fact in facts)),
        lambda: (
            whole_counterexamples(f, problem.constraint, effort)
            if whole
            else counterexamples(f, problem.outer, effort, curved and f.smooth)
        ),
        Properties(*[False] * 4),
    )
    failed: Trust = 0
    withdrawn: Trust = 0
    for name, fact, fails in zip(facts._fields, facts, failures, strict=True):
        failed |= choose(both(fact.assumed, fails), trust_in(name), 0)
        withdrawn |= choose(both(fact.assumed, fails), fact.trust, 0)
    # Name the user's own assumptions if they failed, and else their consequences that did.
    blamed = choose((failed & withdrawn) != 0, failed & withdrawn, failed)
    return problem._replace(
        facts=problem.facts.without(withdrawn), refuted=problem.refuted | blamed
    )


@compiled()
def _gather(f: Objective, constraint: Constraint) -> tuple[Facts, Constraint, Trust | Array]:
    facts = f.facts(constraint.lower, constraint.upper)
    claims = zip(facts._fields, facts, assumptions_of(f), strict=True)
    contradicted = (choose(fact.refuted, trust_in(name), 0) for name, fact, said in claims if said)
    return facts, constraint.outer_set(), functools.reduce(operator.or_, contradicted, 0)
