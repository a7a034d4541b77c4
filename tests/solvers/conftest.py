import numpy as np
import pytest


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def dtype(request):
    """Compiling takes most of the time, so the quick run keeps to the type that fails first."""
    return request.param
