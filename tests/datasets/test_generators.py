import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxsub.datasets import bidding_log, monotone_quadratic, nonmonotone_quadratic, social_graph


def test_monotone_quadratic():
    H, h, A, upper = monotone_quadratic(0)
    np.testing.assert_array_equal(H, H.T)
    assert -100 <= H.min() < -99 and -1 < H.max() <= 0
    assert H.std() == pytest.approx(100 / np.sqrt(12), rel=0.03)  # Mirrored, not averaged.
    assert A.shape == (50, 100) and 0 <= A.min() <= A.max() <= 1
    np.testing.assert_allclose(H @ upper + h, 0, atol=1e-9)


def test_nonmonotone_quadratic():
    H, h, c, upper = nonmonotone_quadratic(0, n=200, upper=3.0)
    assert (H != H.T).nnz == 0 and not H.diagonal().any()
    assert (nonmonotone_quadratic(0, n=200).H != H).nnz == 0
    assert H.nnz == 200 * 199 // 10 and -10 <= H.data.min() <= H.data.max() < 0
    np.testing.assert_allclose(h, -0.6 * H.toarray().sum(axis=1))
    assert upper @ H.toarray() @ upper / 2 + h @ upper + c == pytest.approx(-c)


@pytest.mark.parametrize(("nodes", "edges"), [(2, 1), (40, 39), (40, 780), (39841, 224235)])
def test_social_graph_has_the_exact_size(nodes, edges):
    adjacency = social_graph(0, num_nodes=nodes, num_edges=edges).adjacency
    assert adjacency.shape == (nodes, nodes) and adjacency.nnz == 2 * edges
    assert (adjacency.data == 1).all() and not adjacency.diagonal().any()
    assert (adjacency != adjacency.T).nnz == 0
    assert connected_components(adjacency)[0] == 1


@pytest.mark.parametrize("size", [(1, 1, 1), (30, 4, 30), (5, 30, 150), (1000, 10475, 52567)])
def test_bidding_log_has_the_exact_size(size):
    bids = bidding_log(0, num_keywords=size[0], num_customers=size[1], num_edges=size[2])
    assert (*bids.frequencies.shape, bids.frequencies.nnz) == size
    assert bids.frequencies.sum(axis=0).all() and bids.frequencies.sum(axis=1).all()
    assert bids.prices.shape == (size[0],) and (bids.prices > 0).all()


def test_degrees_are_heavy_tailed():
    assert 1300 < np.diff(social_graph(0).adjacency.indptr).max() < 1700
    degrees = np.diff(bidding_log(0).frequencies.indptr)
    assert degrees.max() > 10 * np.median(degrees)


@pytest.mark.parametrize(
    "generate", [monotone_quadratic, nonmonotone_quadratic, social_graph, bidding_log]
)
def test_the_seed_decides(generate):
    first, again, other = (sparse.csr_array(generate(seed)[0]) for seed in (1, 1, 2))
    assert (first != again).nnz == 0 and (first != other).nnz > 0


@pytest.mark.parametrize(
    ("generate", "argument", "value"),
    [
        (monotone_quadratic, "n", 0),
        (nonmonotone_quadratic, "density", 1.5),
        (nonmonotone_quadratic, "upper", np.inf),
        (social_graph, "num_edges", 5),
        (bidding_log, "num_edges", 10**9),
    ],
)
def test_impossible_sizes_are_named(generate, argument, value):
    with pytest.raises(ValueError, match=f"`{argument}`"):
        generate(0, **{argument: value})
