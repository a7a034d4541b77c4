"""Conditions on the data of objectives and sets, stated once and checked in two ways."""

from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import require
from jaxsub._jax.compiling import compiled
from jaxsub._jax.pytree import Node
from jaxsub._jax.types import Flag


class Checked(Node):
    """A pytree with conditions on its data."""

    def requirements(self) -> dict[str, Flag]:
        """Return each condition on the data, under the message for when it fails.

        Factories raise on a failure that is concrete. Solvers turn a traced one into a status.
        """
        return {}


_C = TypeVar("_C", bound=Checked)


def checked(node: _C) -> _C:
    """Return `node`, or raise `ValueError` if it is known to break a requirement."""
    for message, holds in _requirements(node).items():
        require(holds, message)
    return node


@compiled()
def is_valid(node: Checked) -> Array:
    """Return whether `node` meets all its requirements."""
    return all_hold(_requirements(node))


def all_hold(conditions: Mapping[str, Flag]) -> Array:
    """Return whether all the conditions hold in all their entries."""
    return jnp.array([jnp.all(holds) for holds in conditions.values()], bool).all()


@compiled()
def _requirements(node: Checked) -> dict[str, Array]:
    return {message: jnp.all(holds) for message, holds in node.requirements().items()}
