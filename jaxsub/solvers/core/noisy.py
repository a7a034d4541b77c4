"""Objectives `f(x, key)`, of which only noisy samples can be had."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub._inputs.checks import require, require_count
from jaxsub._inputs.functions import as_pytree
from jaxsub.objectives import Objective, as_objective

NoisyFunction = Callable[[Array, Array], Array | float]


class Noisy(Objective):
    """The mean of `function(x, key)`, estimated with the same `keys` at every point."""

    function: NoisyFunction
    keys: Array

    def __call__(self, x: Array) -> Array:
        return lax.map(lambda key: self.sample(key)(x), self.keys).mean()

    @property
    def sampled(self) -> bool:
        return True

    def sample(self, key: Array) -> Objective:
        """Return the function for one draw of the noise."""
        return as_objective(lambda x: self.function(x, key))


def as_noisy(f: NoisyFunction | Noisy, key: Array | None = None, num_samples: int = 1) -> Noisy:
    """Wrap `f(x, key)`, to be estimated from `num_samples` keys that derive from `key`."""
    if isinstance(f, Noisy):
        return f
    require(
        not isinstance(f, Objective),
        "`f` must take a point and a key. For an objective with no noise, use `frank_wolfe`.",
    )
    key = jax.random.key(0) if key is None else jax.random.fold_in(key, jnp.iinfo(jnp.int32).max)
    return Noisy(as_pytree(f), jax.random.split(key, require_count("num_samples", num_samples)))
