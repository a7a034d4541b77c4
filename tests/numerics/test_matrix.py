"""Matrices, their conversion, their rows and their packs, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from jaxsub.numerics.matrices.convert import as_matrix, as_symmetric
from jaxsub.numerics.matrices.matrix import Dense, Sparse
from jaxsub.numerics.matrices.operators import GroupSums, TableSums
from jaxsub.numerics.matrices.rows import Pack
from jaxsub.numerics.matrices.schedule import pack_rows
from jaxsub.numerics.matrices.tables import by_columns


def ragged(m=30, n=50):
    """Return a matrix with an empty row and column, and a row far longer than the others."""
    rng = np.random.default_rng(0)
    array = rng.random((m, n)) * (rng.random((m, n)) < 0.08)
    array[3] = rng.random(n)
    array[0] = array[:, 7] = 0
    return array


def operator_and_array(name, dtype):
    values = np.array([1, 0, 2, 3, 4, 5], dtype)
    if name == "groups":
        groups = np.array([2, 0, 2, 2, 0, 3])
        return GroupSums(values, groups, 4), values * (groups == np.arange(4)[:, None])
    if name == "one group":
        return GroupSums(values, np.zeros(6, int), 1), values[None]
    if name == "table":
        rows = np.vstack([np.kron(np.eye(2), np.ones(3)) * values, np.tile(np.eye(3), 2)])
        return TableSums(values.reshape(2, 3)), rows
    array = ragged() * (name != "empty sparse")
    return as_matrix("A", array if name == "dense" else sparse.csr_array(array), dtype), array


@pytest.mark.parametrize(
    "name", ["dense", "sparse", "empty sparse", "groups", "one group", "table"]
)
def test_products(name, dtype):
    A, array = operator_and_array(name, dtype)
    rng = np.random.default_rng(1)
    y, x = (rng.random(size).astype(dtype) for size in array.shape)
    peaks = np.append(np.inf, y[1:]).astype(dtype)

    @jax.jit
    def products(A, x, y, peaks):
        return (
            A.dot(x),
            A.transposed_dot(y),
            A.column(2),
            A.map(jnp.square).dot(x),
            A.column_peak(peaks, jnp.multiply),
        )

    scaled = np.multiply(array, peaks[:, None], out=np.full(array.shape, -np.inf), where=array > 0)
    expected = array @ x, y @ array, array[:, 2], array**2 @ x, scaled.max(axis=0)
    assert A.shape == array.shape
    for ours, theirs in zip(products(A, x, y, peaks), expected, strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, theirs, rtol=16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_rows_and_products_with_matrices(name):
    A, array = operator_and_array(name, np.float64)
    rng = np.random.default_rng(1)
    Y, X = (rng.normal(size=(size, 3)) for size in array.shape)

    @jax.jit
    def products(A, X, Y):
        def of_row(i):
            weighted = A.row(i).sum(lambda columns, values: values * X[columns, 0])
            return weighted, A.add_row(jnp.ones(50), i, 2.0)

        return A.dot(X), A.transposed_dot(Y), *jax.lax.map(of_row, jnp.arange(30, dtype="int32"))

    expected = array @ X, array.T @ Y, array @ X[:, 0], 1 + 2 * array
    for ours, theirs in zip(products(A, X, Y), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.slow
def test_every_sparse_format_reads_alike():
    array = np.array([[0, 2.0, 0], [3, 0, 4]])
    repeated = sparse.coo_array(([4, 1, 3, 1], ([1, 0, 1, 0], [2, 1, 0, 1])), shape=(2, 3))
    forms = [sparse.csr_array(array).asformat(form) for form in ("csc", "lil", "dok", "dia", "bsr")]
    forms += [repeated, BCOO.fromdense(array, nse=5), BCSR.fromdense(array)]
    for form in forms:
        matrix = as_matrix("A", form, np.float64)
        assert isinstance(matrix, Sparse) and (matrix.to_dense() == array).all()
    assert (as_matrix("A", repeated, np.float64, transpose=True).to_dense() == array.T).all()
    assert repeated.nnz == 4, "The caller's matrix must stay as it was."
    assert isinstance(as_matrix("A", sparse.csr_array((0, 3)), np.float64), Dense)


@pytest.mark.slow
def test_sparse_values_may_be_traced_but_not_their_positions():
    pattern = BCOO.fromdense(np.array([[0, 2.0], [3, 4]]))

    def total(values):
        matrix = BCOO((values, pattern.indices), shape=(2, 2))
        return as_matrix("A", matrix, np.float64).dot(jnp.array([1.0, 10.0])).sum()

    assert jax.jit(jax.grad(total))(pattern.data).tolist() == [10, 1, 10]
    with pytest.raises(ValueError, match="`A` has traced indices"):
        jax.jit(lambda matrix: as_matrix("A", matrix, np.float64))(pattern)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.slow
def test_symmetric_part(form):
    array = np.array([[1, 2, 0], [4, 0, 0], [6, 0, 5.0]])
    matrix, diagonal = as_symmetric("H", form(array), np.float64)
    assert (matrix.to_dense() + np.diag(diagonal) == (array + array.T) / 2).all()
    assert diagonal.tolist() == [1, 0, 5]
    with pytest.raises(ValueError, match="`H` must be symmetric"):
        as_symmetric("H", form(array), np.float64, strict=True)
    with pytest.raises(ValueError, match="`H` must be square"):
        as_symmetric("H", form(array[:2]), np.float64)


def test_entries_by_column():
    array = np.array([[0, 2.0, 0], [3, np.inf, 0]])
    (rows, columns, values, shape), ranks = by_columns("T", sparse.csr_array(array), np.float64)
    assert (rows.tolist(), columns.tolist(), shape) == ([1, 0, 1], [0, 1, 1], (2, 3))
    assert (values.tolist(), ranks.tolist()) == ([3, 2, np.inf], [0, 0, 1])
    entries, ranks = by_columns("T", array, np.float64)
    assert (entries.values == array[entries.rows, entries.columns]).all()
    assert ranks.tolist() == [0, 1] * 3


def test_packs_hold_each_node_once_without_conflicts_and_sum_its_row():
    array = np.triu(ragged(80, 80), 1)
    array += array.T
    graph, x = as_matrix("W", sparse.csr_array(array), np.float64), jnp.arange(80.0)
    packs = pack_rows(graph)
    used = packs.rows < 80
    assert sorted(packs.rows[used]) == list(range(80)) and len(packs.rows) < 80
    closed = (array > 0) | np.eye(80, dtype=bool)
    assert all(closed[index[index < 80]].sum(axis=0).max() == 1 for index in packs.rows)

    def sums(pack):
        return graph.row(pack.rows[0], pack).sum(lambda columns, values: values * x[columns])

    ours = jax.lax.map(sums, Pack(*(jnp.asarray(each, jnp.int32) for each in packs)))
    np.testing.assert_allclose(np.asarray(ours)[used], (array @ x)[packs.rows[used]], rtol=1e-13)
