import jax
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """These programs run once on a few numbers. The slow tests compile them as users do."""
    option = "jax_disable_most_optimizations"
    usual = jax.config.read(option)
    jax.config.update(option, request.node.get_closest_marker("slow") is None)
    yield
    jax.config.update(option, usual)
