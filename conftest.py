"""Gives the examples in docstrings the usual imports."""

from typing import Any

import jax
import pytest

import jaxsub


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jax.numpy, js=jaxsub)
