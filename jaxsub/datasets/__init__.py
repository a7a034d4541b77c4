"""File readers, downloads and seeded instances, as NumPy and SciPy data on the host."""

from jaxsub.datasets._generators import (
    bidding_log,
    monotone_quadratic,
    nonmonotone_quadratic,
    social_graph,
)
from jaxsub.datasets._graphs import read_graph
from jaxsub.datasets._types import Bids, Graph

__all__ = [
    "Bids",
    "Graph",
    "bidding_log",
    "monotone_quadratic",
    "nonmonotone_quadratic",
    "read_graph",
    "social_graph",
]
