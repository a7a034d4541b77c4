"""The suite's own markers do what they say."""

import jax
import numpy as np
import pytest

from tests import compilation, rotation


def test_tests_run_in_float32_by_default():
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.x64
def test_a_marker_enables_float64():
    assert jax.numpy.ones(1).dtype == np.float64


@pytest.mark.optimised
@pytest.mark.version_sensitive
def test_an_optimised_test_reuses_no_unoptimised_program():
    assert not jax.config.read("jax_disable_most_optimizations")
    double, x = jax.jit(lambda x: 2 * x), np.ones(2, np.float32)
    compilation.set_optimised(False)
    double(x)
    compilation.set_optimised(True)
    with compilation.compilations() as compiled:
        double(x)
    assert len(compiled) == 1


def test_each_exhaustive_test_is_due_in_exactly_one_share():
    commits = [f"c0ffee{k:02x}" for k in range(rotation.NUM_SHARES)]
    due = np.array([[rotation.is_due(f"test[{k}]", c) for c in commits] for k in range(400)])
    assert (due.sum(axis=1) == 1).all() and due.any(axis=0).all()
