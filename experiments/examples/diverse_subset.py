"""Pick a likely set of a determinantal point process, through its softmax extension."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes) -> dict[str, Any]:
    """Draw the points that are picked, and a random set of the same size."""
    rng = np.random.default_rng(0)
    points = rng.random((50, 2))
    kernel = 4 * np.exp(-20 * np.square(points[:, None] - points).sum(axis=2)) + 0.1 * np.eye(50)
    f = js.objectives.softmax_extension(kernel)

    result = js.maximize(f, js.constraints.box(0, jnp.ones(50))).raise_on_failure()
    picked = result.x > 0.5
    random = jax.random.permutation(jax.random.key(0), picked)

    axes.plot(*points.T, ".", color="0.7")
    axes.plot(*points[picked].T, "o", label="picked")
    axes.plot(*points[random].T, "x", label="random")
    axes.set(aspect="equal")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return {"value": f(picked), "baseline": f(random), "proved share": result.proved_share}


if __name__ == "__main__":
    run(main)
