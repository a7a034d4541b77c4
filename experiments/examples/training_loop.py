"""Learn what an expert values from their allocations, by gradients through the solved value."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run

NUM_CASES, NUM_MARKETS, NUM_CHANNELS = 32, 6, 10


def solve(logits: Array, reach: Array) -> tuple[js.objectives.Objective, js.Result]:
    """Spend a budget on channels that reach the markets, which are weighted by `logits`."""
    f = js.objectives.concave_of_linear(reach, jnp.log1p, jax.nn.softmax(logits))
    budget = js.constraints.budget(2, jnp.ones(NUM_CHANNELS))
    return f, js.projected_ascent(f, budget, optax.sgd(1.0), num_steps=100)


def regret(logits: Array, reach: Array, expert: Array) -> Array:
    """Return how far the expert falls short of the optimum, if these weights are theirs."""
    f, result = solve(logits, reach)
    return result.value - f(expert)


def main(axes: Axes) -> dict[str, Any]:
    """Plot the mean regret, and the error in the weights, as training goes on."""
    keys = jax.random.split(jax.random.key(0))
    truth = jax.random.normal(keys[0], (NUM_MARKETS,))
    cases = 4 * jax.random.uniform(keys[1], (NUM_CASES, NUM_MARKETS, NUM_CHANNELS)) ** 4
    experts = jax.vmap(lambda reach: solve(truth, reach)[1].x)(cases)
    optimizer = optax.adam(0.1)

    def loss(logits: Array) -> Array:
        return jax.vmap(regret, (None, 0, 0))(logits, cases, experts).mean()

    def train(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        logits, state = carry
        value, gradient = jax.value_and_grad(loss)(logits)
        update, state = optimizer.update(gradient, state)
        error = abs(jax.nn.softmax(logits) - jax.nn.softmax(truth)).sum()
        return (logits + update, state), (value, error)

    start = jnp.zeros(NUM_MARKETS)
    _, (regrets, errors) = jax.lax.scan(train, (start, optimizer.init(start)), length=100)

    axes.semilogy(regrets, label="mean regret")
    axes.semilogy(errors, label="total error in the weights")
    axes.set(xlabel="training step")
    axes.legend()
    return {"first error": errors[0], "last error": errors[-1]}


if __name__ == "__main__":
    run(main)
