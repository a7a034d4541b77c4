"""Cut a graph in two through the multilinear extension of its cut. FILE is a Gset graph."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes, file: Path | None) -> dict[str, Any]:
    """Plot the cuts that three methods find."""
    if file is None:
        weights = js.datasets.social_graph(0, num_nodes=200, num_edges=1000).adjacency
    else:
        weights = js.datasets.read_graph(file).adjacency
    f = js.objectives.graph_cut(weights)
    cube = js.constraints.box(0, jnp.ones(weights.shape[0]))

    best = js.maximize(f, cube).raise_on_failure()
    # The extension is linear in each coordinate, so a sweep reaches a corner at no loss.
    side = js.coordinate_ascent(f, cube, start=best.x).x > 0.5
    cuts = {
        "random, on average": f(cube.upper / 2),
        "DoubleGreedy": js.double_greedy(f, cube).value,
        "maximize": f(side),
        "upper bound": best.upper_bound,
    }

    finite = {name: float(cut) for name, cut in cuts.items() if jnp.isfinite(cut)}
    axes.bar_label(axes.bar(list(finite), list(finite.values())))
    axes.set(ylabel="weight of the cut")
    return {
        "value": cuts["maximize"],
        "baseline": cuts["DoubleGreedy"],
        "proved share": best.proved_share,
    }


if __name__ == "__main__":
    run(main)
