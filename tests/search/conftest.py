import jax
import pytest

from tests.solvers.conftest import dtype  # noqa: F401


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        yield
