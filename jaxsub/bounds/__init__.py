"""Upper bounds on the optimum, one argument a file. The manual's page on bounds has their proofs.

This package is internal. Users reach it through `jaxsub.certify` and `jaxsub.maximize`.
"""

from jaxsub.bounds import (
    concave,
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

# The cheap bounds come first, because the rest are skipped once the gap is closed.
BOUNDS = (
    top_corner.BOUND,
    unit_gains.BOUND,
    majorant.BOUND,
    spectrum.BOUND,
    concave.BOUND,
    diminishing_returns.BOUND,
    regret.BOUND,
    staircase.BOUND,
    terms.BOUND,
    products.BOUND,
)
