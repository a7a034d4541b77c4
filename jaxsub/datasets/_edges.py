"""An edge list in any dialect: plain, with a line of counts, KONECT or Matrix Market."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxsub.datasets._columns import Columns, find_ends, read_weights
from jaxsub.datasets._fields import is_number, pattern
from jaxsub.datasets._labels import index_integers
from jaxsub.datasets._layout import Counts, unsure_heading
from jaxsub.datasets._table import Table
from jaxsub.datasets._text import Text

# With this many rows, a first row does not agree with the size of the graph by chance.
_MANY_ROWS = 10
# A header may add this many nodes beyond two for each row, so that memory follows the rows.
_SPARE_NODES = 10**6
_DIMACS = re.compile(r"p (?:edge|col) \d+ \d+\s*")


class Side(NamedTuple):
    """One end of every edge: the labels that it can have, and its index among them."""

    labels: np.ndarray
    indices: np.ndarray


class Edges(NamedTuple):
    first: Side
    second: Side
    weights: np.ndarray


def read_edges(
    text: Text, *, bipartite: bool, weighted: bool | None, columns: Columns | None, isolated: bool
) -> Edges:
    """Read every row as an edge. Unless `bipartite`, both sides share their labels."""
    weighted = None if weighted is None else bool(weighted)
    opening = [line.lower().lstrip(' "') for line in text.opening() if line.strip()]
    top = next((line for line in opening if line.startswith("%")), "")
    banner = re.findall(r"[\w-]+", top)
    if banner[:1] == ["matrixmarket"]:
        return _read_matrix_market(text, banner, bipartite, weighted, isolated)
    is_konect = banner[:1] in (["sym"], ["asym"], ["bip"])
    if banner[:1] == ["bip"] and not bipartite:
        raise text.error(1, "each side of this graph has its own ids. Use `read_bipartite`")
    if columns is None and any(map(_DIMACS.fullmatch, opening)):
        raise text.error(None, "for a DIMACS file, pass `comments='cp', columns=(1, 2)`")

    table = Table(text)
    ends = find_ends(table, columns)
    sides = _read_sides(table, ends, bipartite)
    guessing = text.options.get("header") is None
    if guessing:
        _check_heading(table, sides, bipartite)
    counts = None
    if table.layout.counts:
        counts = _check_counts(table, sides)
    elif guessing and not (is_konect or any(table.roles)):
        counts = _counts_in_first_row(table, sides, bipartite)
        if counts:
            table.drop_first_row()
            sides = _read_sides(table, ends, bipartite)
    if counts and isolated and (len(counts.values) == 3 or not bipartite):
        sides = _add_isolated(table, sides, counts, bipartite, first_id=None)
    declared = is_konect and table.width > 3
    return Edges(sides[0], sides[1], read_weights(table, ends, columns, weighted, declared))


def _read_sides(table: Table, ends: list[int], bipartite: bool) -> list[Side]:
    if bipartite:
        return [Side(labels, cells[:, 0]) for labels, cells in (table.labels([c]) for c in ends)]
    labels, cells = table.labels(ends)
    return [Side(labels, indices) for indices in cells.T]


def _check_heading(table: Table, sides: list[Side], bipartite: bool) -> None:
    """Among names that are words, a heading of unfamiliar words looks like an edge."""
    text, layout, labels = table.text, table.layout, sides[0].labels
    if layout.titles:
        unfamiliar = table.roles == [None, None] and not text.options.get("text_labels")
        if unfamiliar and not bipartite and not all(is_number(str(name)) for name in labels):
            number, line = list(islice(text.lines(), layout.header))[-1]
            raise unsure_heading(text, number, line, layout.header - 1)
    elif len(table) > 3 and not (layout.counts or any(map(is_number, layout.first_row))):
        # Read as an edge, it has names unlike the others and touches no other edge, as few do.
        degrees = [np.bincount(side.indices, minlength=len(side.labels)) for side in sides]
        degrees = degrees if bipartite else [degrees[0] + degrees[1]] * 2
        alone = (degrees[0][sides[0].indices] == 1) & (degrees[1][sides[1].indices] == 1)
        if alone[0] and alone[1:].mean() < 0.1:
            others = {pattern(str(name)) for s in sides for name in s.labels[s.indices[1:400]]}
            if others.isdisjoint(map(pattern, layout.first_row)):
                number, line = next(islice(text.lines(), layout.header, None))
                raise unsure_heading(text, number, line, layout.header)


def _sizes(values: list[int]) -> list[int]:
    """The size of each side, from `nodes edges` or `rows columns entries`."""
    return values[:2] if len(values) == 3 else values[:1] * 2


def _counts_edges(claimed: int, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether this is the number of rows, or of pairs where rows list both directions."""
    if claimed == len(first):
        return True
    if not claimed < len(first) <= 2 * claimed:
        return False
    base = max(first.max(), second.max()) + 1
    return claimed == np.count_nonzero(first <= second) and np.array_equal(
        np.sort(first * base + second), np.sort(second * base + first)
    )


def _check_counts(table: Table, sides: list[Side]) -> Counts | None:
    """The line of counts above the rows, if it agrees with them."""
    *earlier, counts = table.layout.counts
    line, values = counts
    found = [len(side.labels) for side in sides]
    if len(values) == 1:
        agrees = values[0] in (found[0], len(table))
    else:
        agrees = _counts_edges(values[-1], *(side.indices for side in sides)) and all(
            size >= count for size, count in zip(_sizes(values), found, strict=True)
        )
    if agrees and not earlier:
        return counts if len(values) > 1 else None
    if table.text.options.get("header") is not None:
        return None
    raise table.text.error(
        table.layout.counts[0].line if earlier else line,
        f"this line is neither a row like the others, which have {table.width} fields, nor the "
        f"counts of their {max(found)} nodes and {len(table)} edges. The file may be cut short; "
        f"to skip the line, pass `header={table.layout.header}`",
    )


def _counts_in_first_row(table: Table, sides: list[Side], bipartite: bool) -> Counts | None:
    """Tell a line of counts from a first edge of the same shape."""
    words = [str(side.labels[side.indices[0]]) for side in sides]
    if table.width > 3 or len(table) < 2 or not all(re.fullmatch("[0-9]{1,30}", w) for w in words):
        return None
    values, num_rows = [int(word) for word in words], len(table) - 1
    if table.width == 3:
        if num_rows < _MANY_ROWS or table.layout.first_row[2:] != [str(num_rows)]:
            return None
        values.append(num_rows)

    rest = [side.indices[1:] for side in sides]
    used = [np.zeros(len(side.labels), bool) for side in sides]
    for mask, indices in zip(used, rest, strict=True):
        mask[indices] = True
    if not bipartite:
        used = [used[0] | used[1]] * 2
    ids = [side.labels[mask] for side, mask in zip(sides, used, strict=True)]
    sizes = _sizes(values)
    exact = [len(side) for side in ids] == sizes
    within = all(
        side.dtype == np.int64 and side[0] >= 0 and side[-1] <= size and len(side) <= size
        for side, size in zip(ids, sizes, strict=True)
    )
    among_words = not any(str(name).isdigit() for name in ids[0][:100])

    if (exact or within or among_words) and _counts_edges(values[-1], *rest):
        # In a small graph, `nodes edges` can name two of its nodes, and so a plausible new edge.
        ends = {int(side.indices[0]) for side in sides}
        joins_nodes = not bipartite and len(ends) == 2 and used[0][list(ends)].all()
        new_edge = joins_nodes and not np.isin(rest, list(ends)).all(axis=0).any()
        convincing = exact and not (bipartite or new_edge or table.layout.titles)
        if table.width == 3 and not exact:
            cause = "could be an edge, or the size of a matrix"
        elif num_rows >= _MANY_ROWS or among_words or convincing:
            return Counts(table.layout.first_line, values)
        else:
            cause = "could be an edge, or the numbers of nodes and edges"
    elif within and num_rows >= _MANY_ROWS and values[-1] > values[0] + 1 and not bipartite:
        cause = f"looks like the numbers of nodes and edges, but {num_rows} rows follow"
    else:
        return None
    raise table.error(
        0,
        f"'{' '.join(map(str, values))}' {cause}. "
        f"Pass `header={table.layout.header}` if it is an edge, "
        f"or `header={table.layout.header + 1}` if it is not",
    )


def _add_isolated(
    table: Table, sides: list[Side], counts: Counts, bipartite: bool, first_id: int | None
) -> list[Side]:
    """Add the nodes that are counted but have no edge, where the ids show which they are."""
    sizes = _sizes(counts.values)
    complete = []
    for side, size in zip(sides, sizes if bipartite else [max(sizes)] * 2, strict=True):
        labels, indices = side
        if labels.dtype == np.int64:
            first = int(0 not in labels[:1]) if first_id is None else first_id
            if not len(labels) or first <= int(labels[0]) <= int(labels[-1]) < first + size:
                if size > 2 * len(table) + _SPARE_NODES:
                    raise table.text.error(
                        counts.line,
                        f"it claims {size:,} nodes for {len(table):,} edges. Pass "
                        "`isolated=False` to keep only the nodes that have an edge",
                    )
                side = Side(np.arange(first, first + size), labels[indices] - first)
        complete.append(side)
    return complete


def _read_matrix_market(
    text: Text, banner: list[str], bipartite: bool, weighted: bool | None, isolated: bool
) -> Edges:
    if unsupported := {"complex", "hermitian", "skew-symmetric", "vector"}.intersection(banner):
        raise text.error(1, f"a {min(unsupported)} Matrix Market file does not hold a graph")
    table = Table(text, header=1)
    dense, symmetric = "array" in banner, "symmetric" in banner
    if [len(counts.values) for counts in table.layout.counts] != [2 if dense else 3]:
        raise text.error(next(text.lines())[0], "this is not the size of a Matrix Market matrix")
    line, (height, width, *entries) = table.layout.counts[0]
    if height != width and (symmetric or not bipartite):
        advice = "" if symmetric else ". Use `read_bipartite`"
        raise text.error(line, f"the matrix is {height} x {width}, not square{advice}")
    full = height * (height + 1) // 2 if symmetric else height * width
    expected = full if dense else entries[0]
    if len(table) != expected:
        raise text.error(line, f"it announces {expected} entries, but {len(table)} follow")

    num_fields = 1 if dense else 2 if "pattern" in banner else 3
    if len(table) and table.width != num_fields:
        raise table.error(0, f"the banner calls for {num_fields} fields, not {table.width}")
    if not len(table):
        ids, weights = np.empty((2, 0), np.int64), np.empty(0)
    elif dense:  # Column by column; of a symmetric matrix, the lower triangle.
        cells = np.triu_indices(width) if symmetric else np.divmod(np.arange(full), height)
        weights = table.numbers(0, "entry")
        ids, weights = np.stack(cells[::-1])[:, weights != 0] + 1, weights[weights != 0]
        weights = np.ones_like(weights) if weighted is False else weights
    else:
        ids = np.stack([_read_indices(table, 0, height), _read_indices(table, 1, width)])
        weights = read_weights(table, [0, 1], None, weighted, declared=True)
    if symmetric and bipartite:
        mirrored = ids[0] != ids[1]
        ids, weights = np.hstack([ids, ids[::-1, mirrored]]), np.append(weights, weights[mirrored])

    if bipartite:
        sides = [Side(*index_integers(side)) for side in ids]
    else:
        labels, both = index_integers(ids)
        sides = [Side(labels, indices) for indices in both]
    if isolated:
        sides = _add_isolated(table, sides, Counts(line, [height, width, expected]), bipartite, 1)
    return Edges(sides[0], sides[1], weights)


def _read_indices(table: Table, column: int, size: int) -> np.ndarray:
    values = table.numbers(column, "index")
    faults = (values < 1) | (values > min(size, 2**53 - 1)) | (values != np.floor(values))
    if faults.any():
        row = int(faults.argmax())
        raise table.error(row, f"the index {values[row]:g} is not a whole number from 1 to {size}")
    return values.astype(np.int64)
