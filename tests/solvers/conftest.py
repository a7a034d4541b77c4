import numpy as np
import pytest

from tests.marks import float64


@pytest.fixture(params=[np.float32, float64(pytest.mark.exhaustive)])
def dtype(request):
    """Repeat a test in float64. The contract tests run every solver in float64 in each CI run."""
    return request.param
