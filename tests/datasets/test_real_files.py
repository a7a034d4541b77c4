"""The counts that the publishers of these data sets give."""

import numpy as np
import pytest
import scipy.io

from jaxsub.datasets import read_bipartite, read_graph, read_impacts


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "loops"),
    [
        ("com-youtube/youtube.graph.large", 39841, 224235, 0),
        ("com-youtube/youtube_50rand_edgelist.csv", 571, 1383, 0),
        ("advogato/out.advogato", 6539, 39285, 3992),
        ("ca-grqc/ca-GrQc.txt", 5242, 14484, 12),
        ("maxcut-gset/G1.txt", 800, 19176, 0),
        ("maxcut-gset/G11.txt", 800, 1600, 0),
        ("maxcut-gset/G14.txt", 800, 4694, 0),
        ("maxcut-gset/G48.txt", 3000, 6000, 0),
    ],
)
def test_graphs(data_folder, name, nodes, edges, loops):
    graph = read_graph(data_folder / name)
    assert graph.adjacency.shape == (nodes, nodes)
    assert (graph.adjacency.nnz, np.count_nonzero(graph.self_loops)) == (2 * edges, loops)


@pytest.mark.parametrize("name", ["ca-GrQc.txt", "ca-GrQc.mtx"])
def test_both_forms_of_one_graph_equal_scipys_reading(data_folder, name):
    graph = read_graph(data_folder / "ca-grqc" / name)
    expected = scipy.io.mmread(data_folder / "ca-grqc/ca-GrQc.mtx", spmatrix=False).tocsr()
    np.testing.assert_array_equal(graph.self_loops, expected.diagonal())
    assert (graph.adjacency != expected).nnz == np.count_nonzero(graph.self_loops)


def test_bipartite_graphs(data_folder):
    forum = read_bipartite(data_folder / "opsahl-forum/fb-forum.edges").weights
    assert (forum.shape, forum.nnz, forum.sum()) == ((899, 522), 7089, 33720)
    films = read_bipartite(data_folder / "filmtrust/out.librec-filmtrust-ratings").weights
    assert (films.shape, films.nnz, films.max()) == ((1508, 2071), 35494, 4)


def test_impacts(data_folder):
    path = data_folder / "water-net3/Net3_quarterly_td.impact"
    impacts = read_impacts(path)
    rows = np.loadtxt(path, skiprows=2)
    assert impacts.times.shape == (92, 236)
    assert impacts.times[np.isfinite(impacts.times)].sum() == rows[rows[:, 1] > 0, 3].sum()
    np.testing.assert_array_equal(impacts.horizon, rows[rows[:, 1] < 0, 3])
