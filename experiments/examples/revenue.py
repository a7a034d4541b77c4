"""Give free trials to some users of a social network. FILE is a graph, such as YouTube's."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes, file: Path | None) -> dict[str, Any]:
    """Plot the mean size of a trial against the number of friends."""
    if file is None:
        friends = js.datasets.social_graph(0, num_nodes=2000, num_edges=8000).adjacency
    else:
        friends = js.datasets.read_graph(file).adjacency
    degrees = np.diff(friends.indptr)
    buys_after_trial = np.random.default_rng(0).random(degrees.size)
    f = js.objectives.revenue(friends, buys_after_trial, alpha=10, beta=10, gamma=10)
    box = js.constraints.box(0, jnp.ones(degrees.size))

    double, single = js.double_greedy(f, box).raise_on_failure(), js.single_greedy(f, box)

    groups = np.unique(degrees)
    for result in (double, single):
        means = np.bincount(degrees, result.x)[groups] / np.bincount(degrees)[groups]
        axes.semilogx(groups, means, ".", label=result.method)
    axes.set(xlabel="friends", ylabel="mean size of the free trial")
    axes.legend()
    return {"value": double.value, "baseline": single.value, "proved share": double.proved_share}


if __name__ == "__main__":
    run(main)
