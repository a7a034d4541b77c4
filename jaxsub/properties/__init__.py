"""What is proved or assumed about an objective. Only `Properties` is public."""

from jaxsub.properties._facts import Fact, Facts, Trust, names_in, trust_in
from jaxsub.properties._names import Assumptions, Properties, as_properties

__all__ = [
    "Assumptions",
    "Fact",
    "Facts",
    "Properties",
    "Trust",
    "as_properties",
    "names_in",
    "trust_in",
]
