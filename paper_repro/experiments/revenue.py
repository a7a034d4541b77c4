"""Panels 3c and 3d: revenue from free trials in a social network."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import sparse

import jaxsub as js
from paper_repro import methods
from paper_repro.methods import Method
from paper_repro.results import Panel
from paper_repro.run import Run, Source


def upper_bounds(run: Run, **coefficients: float) -> Panel:
    """Compare the methods as trials may grow, for the model's `alpha`, `beta` and `gamma`."""
    x, places = run.points(range(1, 11))
    source = run.graph or _stand_in(run)
    rng = np.random.default_rng(*run.seeds("edge weights"))
    half = sparse.triu(source.data, 1, format="csr")
    half.data = rng.uniform(size=half.nnz)
    f = js.objectives.revenue(half + half.T, rng.uniform(size=half.shape[0]), **coefficients)
    compared = {**methods.GREEDY, "Random": methods.sampling(js.random_search, run)}
    solve = Partial(_solve, f, run.keys("revenue order")[0])
    solved = methods.solve_all(run, compared, solve, jnp.array(x, float), in_step=["Random"])
    return methods.summarise(
        x,
        methods.final_values(solved),
        published_x=places,
        settings={"repetitions": 1, "num_samples": run.num_samples, **coefficients},
        source=source.description,
        stand_in=source.stand_in,
    )


def describe(name: str, adjacency: sparse.csr_array) -> str:
    """Name a graph, with its size."""
    return f"{name}, {adjacency.shape[0]:,} nodes, {adjacency.nnz // 2:,} edges"


def _solve(f: Any, key: Array, upper: Array, *, method: Method) -> js.Result:
    return method(f, js.constraints.box(0, jnp.full(f.size, upper)), key)


def _stand_in(run: Run) -> Source:
    adjacency = js.datasets.social_graph(*run.seeds("social graph")).adjacency
    return Source(adjacency, describe("generated graph", adjacency), stand_in=True)
