"""Upper bounds on the optimum, one a file. The manual's page on bounds has their proofs.

This package is internal: `jaxsub.certify` is the way to use it.
"""

from jaxsub.bounds import ceiling, concave, diminishing_returns, regret, staircase, top_corner
from jaxsub.bounds._tangents import Tangents
from jaxsub.bounds.protocol import Bound, Proof, least

# The cheap ones come first, since the rest are skipped once the gap is closed.
BOUNDS = (
    top_corner.BOUND,
    ceiling.BOUND,
    concave.BOUND,
    diminishing_returns.BOUND,
    regret.BOUND,
    staircase.BOUND,
)

__all__ = ["BOUNDS", "Bound", "Proof", "Tangents", "least"]
