"""Reading the data files that the command line names."""

import contextlib
from pathlib import Path

import numpy as np

import jaxsub as js
from paper_repro.experiments import budget_allocation, revenue
from paper_repro.run import Source


def graph(path: Path, communities: Path | None) -> Source:
    """Read a graph's edges. The experiment draws their weights, as the paper does."""
    adjacency = js.datasets.read_graph(path, weighted=False, communities=communities).adjacency
    if adjacency.nnz == 0:
        among = f" among the members in {communities}" if communities else ""
        raise ValueError(f"{path} has no edge between two nodes{among}.")
    name = f"{path.name} on {communities.name}" if communities else path.name
    return Source(adjacency, revenue.describe(name, adjacency))


def download() -> Source:
    """Fetch the paper's YouTube graph, or take it from the cache."""
    with contextlib.suppress(ImportError):  # `download_youtube` says what to install.
        import pooch

        pooch.get_logger().setLevel("WARNING")  # Its notices would come before a one-line error.
    print("Fetching the YouTube graph, unless it is in the cache.", flush=True)
    adjacency = js.datasets.download_youtube().adjacency
    return Source(adjacency, revenue.describe("SNAP com-Youtube", adjacency))


def bids(path: Path) -> Source:
    """Read a bidding log in the Yahoo! format."""
    log = js.datasets.read_bids(path)
    return Source(log, budget_allocation.describe(path.name, log))


def bipartite(path: Path) -> Source:
    """Read `keyword customer [frequency]` rows as a bidding log in which every price is 1."""
    frequencies, keywords, customers = js.datasets.read_bipartite(path)
    if frequencies.nnz == 0 or frequencies.data.min() < 0:
        raise ValueError(f"{path}: weights are frequencies, so they cannot be negative or all 0.")
    log = js.datasets.Bids(frequencies, np.ones(len(keywords)), keywords, customers)
    return Source(log, budget_allocation.describe(path.name, log))
