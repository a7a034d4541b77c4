"""Shorthands for parameters that carry a marker. pyproject.toml defines the markers."""

import numpy as np
import pytest


def slow(*values):
    """Return parameters that the quick run leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def exhaustive(*values):
    """Return parameters that only repeat a behaviour which other parameters test."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def float64(*marks):
    """Return the parameter `np.float64`, for which x64 is enabled."""
    return pytest.param(np.float64, marks=[pytest.mark.x64, *marks], id="float64")


both_precisions = pytest.mark.parametrize("dtype", [np.float32, float64()])
"""Runs a test in both precisions, whatever the `dtype` fixture of its folder does."""
