"""Readers for the bidding log and for impact tables of water networks."""

from typing import Unpack

import numpy as np
from scipy import sparse

from jaxsub.datasets._columns import check_columns
from jaxsub.datasets._fields import is_date, show
from jaxsub.datasets._table import Table
from jaxsub.datasets._text import Options, Path, Text
from jaxsub.datasets._types import Bids, Impacts


def read_bids(
    path: Path, *, columns: tuple[int, int, int] | None = None, **options: Unpack[Options]
) -> Bids:
    """Read the Yahoo! Webscope A1 bidding log: how often each pair occurs, and mean prices.

    Args:
        path: The file, with rows of `time phrase account price flag`.
        columns: The positions, from 0, of the phrase, the account and the price.
        **options: As for `read_graph`.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "bids.txt")
        ...     _ = path.write_text("06/15/2002 00:00:00\\t1\\t7\\t.25\\t0\\n" * 2)
        ...     bids = read_bids(path)
        >>> bids.frequencies.toarray(), bids.prices
        (array([[2.]]), array([0.25]))
    """
    table = Table(Text(path, options))
    _refuse_counts(table, allowed=0)
    if columns is not None:
        found = check_columns(table, columns, (3,))
    elif not (found := table.find("keyword", "customer", "price")):
        # Saved with spaces for tabs, the date and the time of day are two columns.
        start = 2 if table.width == 6 and all(map(is_date, table.layout.first_row[:2])) else 1
        if table.width != start + 4 or any(map(is_date, table.layout.first_row[start:])):
            raise table.error(
                0, "rows must be `time phrase account price flag`. For others, pass `columns=`"
            )
        found = [start, start + 1, start + 2]
    (keywords, rows), (customers, others) = (table.labels([column]) for column in found[:2])
    prices = _non_negative(table, found[2], "price")
    rows, others = rows[:, 0], others[:, 0]
    shape = len(keywords), len(customers)
    frequencies = sparse.csr_array((np.ones(len(table)), (rows, others)), shape=shape)
    return Bids(frequencies, np.bincount(rows, prices) / np.bincount(rows), keywords, customers)


def read_impacts(
    path: Path, *, columns: tuple[int, int, int] | None = None, **options: Unpack[Options]
) -> Impacts:
    """Read an impact table of the Water Security Toolkit, for `sensor_energy`.

    The impact of a row is the time at which its sensor detects its event. Sensor -1 gives the
    event's horizon. A pair with no row never detects; one with several counts the earliest.
    Events are in the natural order of their names.

    Args:
        path: The file: two lines of counts, then rows of `event sensor minute impact`.
        columns: The positions, from 0, of the event, the sensor and the impact.
        **options: As for `read_graph`. `max_bytes` also limits the matrix of times.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "net.impact")
        ...     _ = path.write_text("9\\n1 0\\n1 4 65 65\\n1 -1 90 90\\n2 -1 90 80\\n")
        ...     impacts = read_impacts(path)
        >>> impacts.times, impacts.horizon
        (array([[65., inf]]), array([90., 80.]))
    """
    table = Table(Text(path, options))
    # The toolkit writes the number of nodes, then the number of response delays and each delay.
    counts = table.layout.counts
    _refuse_counts(table, allowed=2 if counts and len(counts[0].values) == 1 else 0)
    if columns is not None:
        found = check_columns(table, columns, (3,))
    elif not (found := table.find("event", "sensor", "impact")):
        if table.width != 4:
            raise table.error(
                0, "rows must be `event sensor minute impact`. For others, pass `columns=`"
            )
        found = [0, 1, 3]
    (events, event), (sensors, sensor) = (table.labels([column]) for column in found[:2])
    impacts = _non_negative(table, found[2], "impact")
    if 8 * len(sensors) * len(events) > table.text.max_bytes:
        raise table.text.error(
            None,
            f"{len(sensors):,} sensors x {len(events):,} events need more than "
            f"{table.text.max_bytes:,} bytes. Pass a larger `max_bytes=`",
        )
    times = np.full((len(sensors), len(events)), np.inf)
    np.minimum.at(times, (sensor[:, 0], event[:, 0]), impacts)
    is_real = np.array([str(label) != "-1" for label in sensors], bool)
    horizon = times[~is_real].min(axis=0, initial=np.inf)
    if (unbounded := np.isinf(horizon[event[:, 0]])).any():
        row = int(unbounded.argmax())
        name = show(events[event[row, 0]])
        raise table.error(row, f"event {name} has no row for sensor -1, which gives its horizon")
    return Impacts(times[is_real], horizon, sensors[is_real])


def _refuse_counts(table: Table, allowed: int) -> None:
    """Short lines of numbers that the format does not call for are damaged rows."""
    if table.layout.counts[allowed:] and table.text.options.get("header") is None:
        raise table.text.error(
            table.layout.counts[allowed].line,
            f"the row does not have the {table.width} fields of the others. "
            "If it is a heading, pass `header=`",
        )


def _non_negative(table: Table, column: int, what: str) -> np.ndarray:
    values = table.numbers(column, what)
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise table.error(row, f"the {what} {values[row]:g} is negative")
    return values
