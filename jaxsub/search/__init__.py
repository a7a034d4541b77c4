"""`maximize` and `certify`: lists of stages, and the runner that takes a problem through them."""

from jaxsub.search._certify import certify
from jaxsub.search._maximize import maximize

__all__ = ["certify", "maximize"]
