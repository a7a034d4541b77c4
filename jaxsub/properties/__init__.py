"""What is proved or assumed about an objective. Only `Properties` is public."""

from jaxsub.properties._facts import (
    NOTHING_PROVED,
    Fact,
    Facts,
    Trust,
    compiled_without_proofs,
    names_in,
    trust_in,
)
from jaxsub.properties._names import Assumptions, Properties, as_properties

__all__ = [
    "NOTHING_PROVED",
    "Assumptions",
    "Fact",
    "Facts",
    "Properties",
    "Trust",
    "as_properties",
    "compiled_without_proofs",
    "names_in",
    "trust_in",
]
