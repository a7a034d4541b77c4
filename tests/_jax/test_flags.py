"""Logic on flags gives Python booleans where it can, for scalars and arrays alike."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsub._jax.flags import both, either, negated


@pytest.mark.parametrize("kind", [bool, np.bool_, jnp.asarray, lambda flag: np.full(3, flag)])
def test_concrete_flags_whose_entries_agree_give_python_booleans(kind):
    for a, b in itertools.product([False, True], repeat=2):
        assert both(kind(a), kind(b)) is (a and b)
        assert either(kind(a), kind(b)) is (a or b)
        assert negated(kind(a)) is (not a)


def test_arrays_are_combined_entry_by_entry():
    a, b = np.array([True, True, False]), np.array([True, False, False])
    assert both(a, b).tolist() == [True, False, False]
    assert either(a, b).tolist() == [True, True, False]
    assert both(a, negated(a)) is False and either(a, negated(a)) is True


def test_a_concrete_flag_that_decides_the_result_keeps_it_concrete():
    def combine(flag):
        assert both(flag, np.False_) is False and either(flag, np.True_) is True
        return both(flag, True), either(flag, False), negated(flag)

    assert jax.jit(combine)(True) == (True, True, False)
