"""Share power among transmitters, whose ranges grow with it, to cover most homes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes) -> dict[str, Any]:
    """Draw a map of the homes and the ranges. A power of `x` reaches as far as `sqrt(x)`."""
    rng = np.random.default_rng(0)
    masts, villages = rng.random((25, 2)), rng.random((8, 2))
    homes = rng.normal(rng.choice(villages, 400), 0.05)
    f = js.objectives.coverage(np.square(masts[:, None] - homes).sum(axis=2))

    result = js.maximize(f, js.constraints.budget(0.1, jnp.ones(25))).raise_on_failure()

    for mast, power in zip(masts, result.x.tolist(), strict=True):
        axes.add_patch(Circle(mast, power**0.5, alpha=0.2))
    axes.plot(*homes.T, "C1.", markersize=3, label="home")
    axes.plot(*masts.T, "k^", label="transmitter")
    axes.set(aspect="equal")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    even = f(jnp.full(25, 0.1 / 25))
    return {"value": result.value, "baseline": even, "proved share": result.proved_share}


if __name__ == "__main__":
    run(main)
