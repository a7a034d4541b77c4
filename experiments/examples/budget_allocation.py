"""Spend three advertisers' budgets on keywords. FILE is an edge list of keywords x customers."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes, file: Path | None) -> dict[str, Any]:
    """Plot Frank-Wolfe's progress, beside the best point that is found and its bound."""
    if file is None:
        counts = js.datasets.bidding_log(0, num_keywords=100, num_customers=1000, num_edges=5000)[0]
    else:
        counts = js.datasets.read_bipartite(file, weighted=False).weights
    probabilities = counts.copy()
    probabilities.data = 1 - 0.9**counts.data  # Each contact persuades one time in ten.
    f = js.objectives.budget_allocation(probabilities, advertiser_weights=[1, 2, 3])
    limits = js.constraints.allocation([10, 20, 30], volumes=np.full(counts.shape[0], 1.5))

    paper = js.frank_wolfe(f, limits).raise_on_failure()
    best = js.maximize(f, limits).raise_on_failure()

    axes.plot(paper.history, label="Frank-Wolfe")
    axes.axhline(float(best.value), color="C1", label="maximize")
    axes.axhline(float(best.upper_bound), color="k", linestyle=":", label="upper bound")
    axes.set(xlabel="step", ylabel="weighted customers reached")
    axes.legend()
    return {"value": best.value, "baseline": paper.value, "proved share": best.proved_share}


if __name__ == "__main__":
    run(main)
