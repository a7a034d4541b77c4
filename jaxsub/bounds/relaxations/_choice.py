"""Which relaxations serve an objective."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._jax.flags import both
from jaxsub.bounds.relaxations._from_facts import Gains, Ranges, SumOf, Tangent, TopCorner
from jaxsub.bounds.relaxations._pricing import RowLimits
from jaxsub.bounds.relaxations._products import Products
from jaxsub.objectives import Grid, Objective, Relaxation
from jaxsub.objectives.families.quadratic import Quadratic
from jaxsub.objectives.terms import terms_of
from jaxsub.properties import Facts

# Products of constraints need matrices of this size squared, and eigenvalues at every iteration.
_MOST_FACTORS = 1000


def of_terms(f: Objective, lower: Array, upper: Array) -> Relaxation | None:
    """Combine the relaxations that an objective's terms offer, if any offers one."""
    weights, terms = zip(*terms_of(f), strict=True)
    offered = [term and term.relaxation(lower, upper) for term in terms]
    if not any(offered):
        return None
    pairs = zip(offered, terms, strict=True)
    parts = [own or (term and _from_proofs(term, lower, upper)) for own, term in pairs]
    return parts[0] if len(parts) == 1 else SumOf(weights, tuple(parts))


def _from_proofs(term: Objective, lower: Array, upper: Array) -> Relaxation:
    """Relax a term by what is proved of it. What is assumed of one term alone is never tested."""
    facts = term.facts(lower, upper)
    if term.smooth and (majorant := term.majorant(lower, upper)) is not None:
        return Tangent(majorant, majorant.facts(lower, upper).concave.trust == 0, concave=True)
    if term.smooth and facts.concave.proved is not False:
        return Tangent(term, facts.concave.proved, concave=True)
    if term.smooth and facts.dr_submodular.proved is not False:
        return Tangent(term, facts.dr_submodular.proved, concave=False)
    return Gains(term, *(jnp.asarray(fact.proved) for fact in (facts.submodular, facts.monotone)))


class Recipe(NamedTuple):
    """How to relax an objective on any part of its box.

    Attributes:
        build: Takes the objective, the rows, the part's two corners as a grid, and the mask of the
            coordinates that need take only their ends.
        needs: The properties that it rests on.
    """

    build: Callable[[Objective, RowLimits, Grid, Array], Relaxation]
    needs: tuple[str, ...] = ()


def for_branching(
    f: Objective, limits: RowLimits, box: Grid, facts: Facts, between: Facts, whole: bool
) -> tuple[Recipe, ...]:
    """Choose by concrete facts. Those in `between` hold at fractional points too."""
    terms = [term for _, term in terms_of(f) if term]
    if len(terms) == 1 and isinstance(terms[0], Quadratic):  # noqa: SIM102
        if 2 * box.lower.size + limits.b.size < _MOST_FACTORS:
            return (Recipe(_products),)

    def offers(ask: Callable[[Objective, Array, Array], object]) -> bool:
        found: list[bool] = []
        jax.eval_shape(lambda *data: found.append(ask(*data) is not None), f, box.lower, box.upper)
        return found[0]

    recipes = [Recipe(_offered)] if offers(of_terms) else []
    if recipes and len(terms) == 1:
        return tuple(recipes)
    if both(f.smooth, between.concave.holds):
        recipes.append(Recipe(_tangent, ("concave",)))
    elif both(f.smooth, between.dr_submodular.holds):
        recipes.append(Recipe(_tangent_of_dr, ("dr_submodular",)))
    elif both(f.smooth, between.concave.trust == 0) and offers(lambda f, *box: f.majorant(*box)):
        recipes.append(Recipe(_tangent_of_majorant))
    if recipes and not whole:
        return tuple(recipes)
    if facts.all_of("submodular", "monotone").holds:
        recipes.append(Recipe(_rising_gains, ("submodular", "monotone")))
    elif facts.submodular.holds:
        recipes.append(Recipe(_gains if whole else _ranges, ("submodular",)))
    elif facts.monotone.holds:
        recipes.append(Recipe(_top_corner, ("monotone",)))
    return tuple(recipes)


def _products(f: Objective, limits: RowLimits, box: Grid, two_valued: Array) -> Relaxation:
    weights, terms = zip(*terms_of(f), strict=True)
    parts = tuple(term and Products.of(term, limits, box, two_valued) for term in terms)
    return parts[0] if len(parts) == 1 else SumOf(weights, parts)


def _offered(f: Objective, limits: RowLimits, box: Grid, two_valued: Array) -> Relaxation:
    return of_terms(f, box.lower, box.upper)  # type: ignore[return-value]


def _tangent(f: Objective, *_: object) -> Relaxation:
    return Tangent(f, True, concave=True)


def _tangent_of_dr(f: Objective, *_: object) -> Relaxation:
    return Tangent(f, True, concave=False)


def _tangent_of_majorant(f: Objective, limits: RowLimits, box: Grid, _: Array) -> Relaxation:
    return _tangent(f.majorant(box.lower, box.upper))  # type: ignore[arg-type]


def _rising_gains(f: Objective, *_: object) -> Relaxation:
    return Gains(f, holds=True, rising=True)


def _gains(f: Objective, *_: object) -> Relaxation:
    return Gains(f, holds=True, rising=False)


def _ranges(f: Objective, *_: object) -> Relaxation:
    return Ranges(f)


def _top_corner(f: Objective, *_: object) -> Relaxation:
    return TopCorner(f)
