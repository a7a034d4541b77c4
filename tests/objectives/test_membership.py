"""Coverage from a matrix that says which elements belong to each set."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

from jaxsub.objectives import coverage

MEMBERS = np.array([[1, 0, 0, 0], [0, 1, 1, 1], [1, 1, 0, 0]], bool)
SUBSETS = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
COVERED = (SUBSETS @ MEMBERS > 0).sum(axis=1)


def stored_twice_with_false_entries(members):
    rows, columns = np.tile(np.indices(members.shape).reshape(2, -1), 2)
    return sparse.coo_array((members[rows, columns], (rows, columns)))


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        jnp.asarray,
        pd.DataFrame,
        lambda members: pd.DataFrame(members).astype("boolean"),
        sparse.csr_array,
        stored_twice_with_false_entries,
        BCOO.fromdense,
    ],
)
def test_a_boolean_matrix_is_membership(form):
    np.testing.assert_array_equal(jax.vmap(coverage(form(MEMBERS)))(SUBSETS), COVERED)


def test_a_traced_boolean_matrix_is_membership(float32_only):
    values = jax.jit(lambda members: jax.vmap(coverage(members))(SUBSETS))(MEMBERS)
    np.testing.assert_array_equal(values, COVERED)


def test_zeros_and_ones_get_a_warning_that_names_both_meanings():
    with pytest.warns(UserWarning, match=r"astype\(bool\).*write -1"):
        f = coverage(MEMBERS.astype(int))
    always = coverage(np.where(MEMBERS, 1, -1))
    np.testing.assert_array_equal(jax.vmap(f)(SUBSETS), jax.vmap(always)(SUBSETS))
