"""Upper bounds on the optimum, one argument a file. The manual's page on bounds has their proofs.

This package is internal. Users reach it through `jaxsub.certify` and `jaxsub.maximize`.
"""

from jaxsub.bounds import (
    concave,
    cutting_planes,
    diminishing_returns,
    majorant,
    products,
    regret,
    spectrum,
    staircase,
    terms,
    top_corner,
    unit_gains,
)

# The bounds that are cheap or often exact come first, because a closed gap skips the rest.
BOUNDS = (
    unit_gains.BOUND,
    majorant.BOUND,
    top_corner.BOUND,
    spectrum.BOUND,
    concave.BOUND,
    cutting_planes.BOUND,
    diminishing_returns.BOUND,
    regret.BOUND,
    staircase.BOUND,
    terms.BOUND,
    products.BOUND,
)
