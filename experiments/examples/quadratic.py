"""Maximise a non-concave quadratic under packing constraints, for several right-hand sides."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes) -> dict[str, Any]:
    """Plot one batch of Frank-Wolfe runs, beside random search."""
    H, h, A, upper = js.datasets.monotone_quadratic(0, n=40, m=20)
    f, sides = js.objectives.quadratic(H, h), jnp.linspace(1, 8, 8)

    def solve(b: Array) -> tuple[js.Result, js.Result]:
        polytope = js.constraints.polytope(A, b, upper)
        return js.frank_wolfe(f, polytope), js.random_cube(f, polytope, key=jax.random.key(0))

    found, random = (result.raise_on_failure() for result in jax.vmap(solve)(sides))

    axes.fill_between(sides, found.value, found.upper_bound, alpha=0.2, label="holds the optimum")
    axes.plot(sides, found.value, "o-", label="Frank-Wolfe")
    axes.plot(sides, random.value, "s-", label="RandomCube")
    axes.set(xlabel="b", ylabel="value")
    axes.legend()
    return {
        "value": found.value[-1],
        "baseline": random.value[-1],
        "proved share": found.proved_share.min(),
    }


if __name__ == "__main__":
    run(main)
