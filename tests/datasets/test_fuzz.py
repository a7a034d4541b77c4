import csv
import gzip
import io
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxsub import datasets
from tests.datasets.reading import DOUBTS

READERS = [getattr(datasets, name) for name in datasets.__all__ if name.startswith("read_")]
FORMATS = st.sampled_from(["edges", "matrix", "dimacs", "metis", "konect", "matrix_market"])
INTEGERS = st.integers(100, 10**25) | st.integers(100, 120)
WORDS = st.from_regex(r'[qzéжλ東][qzéжλ東0-9 ,;"#]{0,4}[qzéжλ東0-9]', fullmatch=True)
PIECES = [
    *["0", "1", "2", "3", "-1", ".5", "1,5", "007", "1e400", "nan", "1084585996", "9" * 25],
    *["::", "{}", "{'weight': 2}", "\x01"],
    *["a", "é", "source", "target", "weight", "1/2/2003", '"', "#", "%", "\x0c", "\xa0", "٣"],
    *[" ", " ", " ", "\t", ",", ";", "|", "\n", "\n", "\n", "\r", "1 2\n", "1 -1 3 4\n"],
]
OPENINGS = [
    *["% sym dynamic\n", "% bip positive\n% 2 2 2\n", "p edge 3 1\ne ", ",0,1\n", "2 1 11\n"],
    *["", "", "% sym\n", "3 2\n", "sep=;\n", "source,target,weight\n"],
    "%%MatrixMarket matrix coordinate pattern symmetric\n",
    "%%MatrixMarket matrix coordinate real general\n3 3 1\n",
    "%%MatrixMarket matrix array real general\n",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "graph"


@st.composite
def saved_graphs(draw):
    """Rows of `name name weight`, and the bytes of one way to save them."""
    names = draw(st.lists(draw(st.sampled_from([INTEGERS, WORDS])), min_size=1, max_size=8))
    weighted = draw(st.booleans())
    weights = st.integers(-400, 400).map(lambda n: n / 4) if weighted else st.just(1)
    ends = st.sampled_from(names)
    rows = draw(st.lists(st.tuples(ends, ends, weights), min_size=1, max_size=14))

    # Two words that never recur could be a heading, and the reader asks which they are.
    later = {name for row in rows[1:] for name in row[:2]}
    assume(weighted or len(rows) <= 3 or isinstance(names[0], int) or later & set(rows[0][:2]))

    width = 2 + weighted
    delimiter = draw(st.sampled_from(",;\t "))
    decimal = draw(st.sampled_from(".,")) if delimiter == ";" else "."
    line_end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    # Unquoted, a name that holds another delimiter could be split in two ways.
    plain = all(str(name).isalnum() for name in names)
    quoting = csv.QUOTE_MINIMAL if plain and draw(st.booleans()) else csv.QUOTE_ALL
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    file.write(draw(st.sampled_from(["", "# a, b\n", "A list of the edges\n\n"])))
    counts = [len({name for row in rows for name in row[:2]}), len(rows)]
    writer.writerows(
        draw(st.sampled_from([[], [["source", "target", "weight"][:width]], [counts]]))
    )
    for first, second, weight in rows:
        writer.writerow([first, second, str(weight).replace(".", decimal)][:width])
        file.write(draw(st.sampled_from(["", "", line_end, f"% 1 2{line_end}"])))
    data = file.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return rows, gzip.compress(data, mtime=0) if draw(st.booleans()) else data


@settings(max_examples=200)
@given(saved_graphs())
@pytest.mark.slow
def test_any_form_reads_back_equal(path, saved):
    rows, data = saved
    path.write_bytes(data)
    graph = datasets.read_graph(path)
    labels = graph.labels.tolist()
    assert set(labels) == {name for row in rows for name in row[:2]}
    expected = np.full((len(labels), len(labels)), -np.inf)
    for first, second, weight in rows:
        i, j = labels.index(first), labels.index(second)
        expected[i, j] = expected[j, i] = max(expected[i, j], weight)
    np.testing.assert_array_equal(
        graph.adjacency.toarray() + np.diag(graph.self_loops), np.nan_to_num(expected, neginf=0)
    )


near_misses = st.builds(
    lambda opening, pieces: (opening + "".join(pieces)).encode(),
    st.sampled_from(OPENINGS),
    st.lists(st.sampled_from(PIECES), max_size=25),
)


@settings(max_examples=300)
@given(near_misses | st.binary() | st.binary().map(b"\x1f\x8b\x08".__add__), FORMATS)
def test_any_bytes_give_a_result_or_an_error_that_names_the_file(path, data, format):
    path.write_bytes(data)
    graphs = datasets.read_graph, datasets.read_bipartite
    for reader in READERS + [partial(each, format=format) for each in graphs]:
        try:
            result = reader(path)
        except DOUBTS as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            continue
        if isinstance(result, datasets.Graph):
            assert (result.adjacency != result.adjacency.T).nnz == 0
            assert result.adjacency.shape == (len(result.labels),) * 2
            assert np.isfinite(result.adjacency.data).all()
