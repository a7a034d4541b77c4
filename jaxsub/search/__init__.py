"""`maximize` and `certify`, and the stages of which they are made."""

from jaxsub.search._certify import certify
from jaxsub.search._maximize import maximize

__all__ = ["certify", "maximize"]
