"""Light work on concrete arrays, done in NumPy: JAX would first compile each operation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsub._jax.types import is_traced

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")


def namespace(*values: Any) -> Any:
    """Return `numpy`, or `jax.numpy` if any of the values is a JAX array, traced or not."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def on_host(tree: _T) -> _T:
    """Return a pytree with NumPy's arrays for JAX's, unless some part is traced."""
    if is_traced(tree):
        return tree
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree
    )


def bookkeeping(function: _F) -> _F:
    """Give a function its concrete arguments in NumPy, which then lets infinities pass quietly."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*on_host(arguments))

    return call  # type: ignore[return-value]
