"""Choose the sizes of facilities, when each customer uses the one that serves them best."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes) -> dict[str, Any]:
    """Draw a map of the facilities, and colour the customers by their choice."""
    rng = np.random.default_rng(0)
    sites, customers = rng.random((30, 2)), rng.random((400, 2))
    service = np.exp(-5 * np.linalg.norm(sites[:, None] - customers, axis=2))
    f = js.objectives.facility_location(service, response=jnp.tanh)

    result = js.maximize(f, js.constraints.budget(8, jnp.full(30, 2.0))).raise_on_failure()

    choices = jnp.argmax(service * jnp.tanh(result.x)[:, None], axis=0)
    colours = np.unique(choices, return_inverse=True)[1]
    axes.scatter(customers[:, 0], customers[:, 1], c=colours, s=12, cmap="tab20")
    axes.scatter(sites[:, 0], sites[:, 1], s=5 + 200 * result.x, c="k", marker="s", label="site")
    axes.set(aspect="equal")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    even = f(jnp.full(30, 8 / 30))
    return {"value": result.value, "baseline": even, "proved share": result.proved_share}


if __name__ == "__main__":
    run(main)
