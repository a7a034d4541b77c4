"""What may be counted on: the properties that the data establish or the caller vouches for.

Flags stay Python booleans where they can, so that a method which cannot apply is not compiled.
"""

from typing import Any

import jax.numpy as jnp

from jaxsub.constraints import Constraint
from jaxsub.numerics.arrays import Flag
from jaxsub.objectives import Objective, Properties
from jaxsub.solvers._linear import survey


def establish(f: Objective, constraint: Constraint, assumed: Properties) -> tuple[Any, Flag]:
    """Return the properties with none left open, and whether nothing contradicts `assumed`."""
    own = f.properties(constraint.lower, constraint.upper)
    pairs = list(zip(own, assumed, strict=True))
    known = Properties(*(bool(vouched) if flag is None else flag for flag, vouched in pairs))
    credible = both(*(flag for flag, vouched in pairs if vouched and flag is not None))
    if assumed.dr_submodular and f.smooth:
        facts = survey(f, constraint)
        credible = both(credible, facts.dr_submodular, facts.monotone if assumed.monotone else True)
    return known, credible


def both(*flags: Any) -> Flag:
    """Return whether all the flags hold. `None`, which nobody has decided, does not."""
    if any(flag is False or flag is None for flag in flags):
        return False
    traced = [flag for flag in flags if flag is not True]
    return jnp.stack(traced).all() if traced else True


def either(*flags: Any) -> Flag:
    """Return whether any of the flags holds."""
    return negated(both(*map(negated, flags)))


def negated(flag: Any) -> Flag:
    """Return whether a flag does not hold."""
    return not flag if flag is None or isinstance(flag, bool) else ~flag
