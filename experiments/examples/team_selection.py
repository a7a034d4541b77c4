"""Maximise a set function: extend it to the cube, solve there, and round to a set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run


def main(axes: Axes) -> dict[str, Any]:
    """Pick one person from each of four offices. Plot their chances, and who is picked."""
    skills = np.random.default_rng(0).dirichlet(np.full(30, 0.5), 16)  # All are equally able.
    f = js.objectives.multilinear_extension(lambda team: (team[:, None] * skills).max(0).sum(), 16)
    offices = js.constraints.partition(np.arange(16) // 4, totals=np.ones(4))

    chances = js.frank_wolfe(f, offices).raise_on_failure()
    keys = jax.random.split(jax.random.key(0), 20)
    teams = jax.vmap(lambda key: js.pipage_rounding(f, offices, chances.x, key=key))(keys)
    team = teams.raise_on_failure().x[jnp.argmax(teams.value)]

    axes.bar(np.arange(16), chances.x, color=[f"C{person // 4}" for person in range(16)])
    axes.plot(np.flatnonzero(team), np.ones(4), "k*", label="best of 20 roundings")
    axes.set(xlabel="person, coloured by office", ylabel="chance from Frank-Wolfe")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    share = f(team) / chances.upper_bound
    return {"value": f(team), "baseline": f(jnp.full(16, 0.25)), "proved share": share}


if __name__ == "__main__":
    run(main)
