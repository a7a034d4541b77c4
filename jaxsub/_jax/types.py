"""Types for values that may be traced."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

Flag: TypeAlias = bool | np.bool_ | Array
"""A truth value that may be traced."""


PyTree: TypeAlias = Any
"""Arrays in any nested containers. Python's types cannot describe these."""


def is_traced(value: PyTree) -> bool:
    """Return whether any part of `value` is being traced by a JAX transformation."""
    if isinstance(value, int | np.generic):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
