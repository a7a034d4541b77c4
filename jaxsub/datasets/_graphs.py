"""Readers for graphs."""

import os

import numpy as np
from scipy import sparse

from jaxsub.datasets._types import Graph


def read_graph(path: str | os.PathLike[str]) -> Graph:
    """Read an undirected graph from rows of `node node [weight]`."""
    with open(path) as file:
        rows = [line.split() for line in file if line.strip() and line[0] not in "#%"]
    if rows[0][1] == str(len(rows) - 1):
        rows = rows[1:]
    table = np.array(rows, dtype=float)
    labels, ends = np.unique(table[:, :2].astype(np.int64), return_inverse=True)
    weights = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    matrix = sparse.csr_array((weights, tuple(ends.T)), shape=(len(labels),) * 2)
    loops = matrix.diagonal()
    matrix = matrix - sparse.diags_array(loops)
    return Graph(matrix.maximum(matrix.T), loops, labels)
