"""Share energy among the sensors of a water network. FILE is an impact table, such as Net3's."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes, file: Path | None) -> dict[str, Any]:
    """Plot the time saved against the budget, beside an even spread of the energy."""
    if file is None:
        sensors, events = np.random.default_rng(0).random((2, 60, 2))
        downstream = (sensors[:, None] >= events).all(axis=2)
        times = np.where(downstream, 600 * (sensors[:, None] - events).sum(axis=2), np.inf)
        horizon = np.full(len(events), 1440)
    else:
        times, horizon, _ = js.datasets.read_impacts(file)
    f, n = js.objectives.sensor_energy(times, 0.3, horizon=horizon), len(times)

    budgets = jnp.array([1.0, 2, 5, 10, 20, 40])
    results = js.solve_batch(
        lambda total: js.maximize(f, js.constraints.budget(total, jnp.full(n, 5.0))), budgets
    ).raise_on_failure()
    even = jax.vmap(lambda total: f(jnp.full(n, jnp.minimum(total / n, 5))))(budgets)

    axes.plot(budgets, results.upper_bound, "k:", label="upper bound")
    axes.plot(budgets, results.value, "o", label="maximize")
    axes.plot(budgets, even, "s-", label="even spread")
    axes.set(xlabel="units of energy", ylabel="expected minutes saved")
    axes.legend()
    return {
        "value": results.value[-1],
        "baseline": even[-1],
        "proved share": results.proved_share.min(),
    }


if __name__ == "__main__":
    run(main)
