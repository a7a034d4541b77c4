import os
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest

from tests.marks import float64

jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


# These folders compare with references in float64. Their float32 cases keep x64 on too, so that a
# stray float64 constant shows in the result's dtype. All other tests run with JAX's defaults.
_X64_FOLDERS = "check", "constraints", "numerics", "objectives", "properties"


def pytest_collectstart(collector):
    if isinstance(collector, pytest.Module):
        x64 = collector.path.relative_to(Path(__file__).parent).parts[0] in _X64_FOLDERS
        jax.config.update("jax_enable_x64", x64)  # Importing a module creates its constants.
        if x64:
            collector.add_marker("x64")
        if collector.path.parent.name == "_jax":
            collector.add_marker("version_sensitive")


@pytest.fixture(params=[np.float32, float64(pytest.mark.slow)])
def dtype(request):
    """Run the test in both precisions. The quick run keeps to the one that fails first."""
    return request.param


@pytest.fixture(params=[np.float32, float64(pytest.mark.exhaustive)])
def real(request):
    """The float type, for a test of logic that does not depend on it. float32 has x64 off."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def data_folder():
    if "JAXSUB_DATA" not in os.environ:
        pytest.skip("needs the real data sets: set JAXSUB_DATA to their folder")
    return Path(os.environ["JAXSUB_DATA"])


@pytest.fixture
def float32_only():
    """Compute as users do, with x64 off, and forbid implicit promotion too."""
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        yield
