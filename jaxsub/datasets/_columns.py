"""Which columns of an edge list hold the two ends, and which the weight."""

import re
from numbers import Integral

import numpy as np

from jaxsub.datasets._fields import is_date, is_number
from jaxsub.datasets._table import Table

Columns = tuple[int, int] | tuple[int, int, int]

_UNIX_1973, _UNIX_1990, _UNIX_2040 = 1e8, 6.3e8, 2.21e9
_ADVICE = ". Pass `weighted=False` to ignore the column"


def check_columns(table: Table, columns: tuple[int, ...], sizes: tuple[int, ...]) -> list[int]:
    """Validate the caller's `columns`."""
    valid = {c for c in columns if isinstance(c, Integral) and 0 <= c < table.width}
    if len(columns) not in sizes or len(valid) < len(columns):
        raise table.error(
            0,
            f"`columns` must be {' or '.join(map(str, sizes))} different numbers from 0 to "
            f"{table.width - 1}, but is {columns}",
        )
    return list(columns)


def find_ends(table: Table, columns: Columns | None) -> list[int]:
    """The two columns of names."""
    if columns is not None:
        return check_columns(table, columns, (2, 3))[:2]
    if ends := table.find("source", "target"):
        return ends
    if table.roles.count("name") == 2 and table.roles[0] == "id":
        return [c for c, role in enumerate(table.roles) if role == "name"]
    ends = [c for c in range(table.width) if not _is_empty(table, c)]
    if len(ends) < 2:
        raise table.error(0, "a row needs two names. If it has them, pass `delimiter=`")
    if table.roles:
        ends = [c for c in ends if table.roles[c] not in ("weight", "price", "time")]
        if len(ends) < 2:
            raise table.error(0, "the heading does not show two columns of names. Pass `columns=`")
        # Data frames write their row numbers in an untitled column.
        named = [c for c in ends if table.layout.titles[c] and table.roles[c] != "remark"]
        ends = named if len(named) >= 2 else ends
    return ends[:2]


def read_weights(
    table: Table, ends: list[int], columns: Columns | None, weighted: bool | None, declared: bool
) -> np.ndarray:
    """Each row's weight. `declared` says that the file's format puts it in the third column."""
    others = [c for c in range(table.width) if c not in ends]
    if weighted is False:
        found = []
    elif columns is not None:
        found = list(columns[2:])
    elif declared:
        found = others[:1]
    elif not (found := [c for c in table.find("weight") if c in others]):
        others = [c for c in others if not _is_empty(table, c)]
        insisted = weighted and len(others) == 1
        found = others if insisted else [c for c in others if _may_hold_weights(table, c)]
    if len(found) > 1:
        raise table.error(
            0,
            f"{len(found)} columns could hold the weights. Pass "
            f"`columns={(*ends, found[0])}` or the like, or `weighted=False`",
        )
    if weighted and not found:
        raise table.error(0, "`weighted=True`, but no column holds weights")
    return table.numbers(found[0], "weight", _ADVICE) if found else np.ones(len(table))


def _is_empty(table: Table, column: int) -> bool:
    return not table.is_plain and table.spellings([column])[0] == [""]


def _may_hold_weights(table: Table, column: int) -> bool:
    if table.roles and (
        table.roles[column] in ("time", "id", "name", "remark") or not table.layout.titles[column]
    ):
        return False
    if not table.is_plain:
        fields, _ = table.spellings([column])
        if all(is_date(field) or re.fullmatch("[AP]M|", field) for field in fields):
            return False
        if table.roles and not any(map(is_number, fields)):
            return False
    return not _are_timestamps(table, table.numbers(column, "weight", _ADVICE), column)


def _are_timestamps(table: Table, values: np.ndarray, column: int) -> bool:
    """Whether these are Unix times, in seconds down to nanoseconds, or like 20240131[120000]."""
    if not len(values) or values.max() < 19000101:
        return False
    for clock in (1, 1e4, 1e6):
        if values.min() >= 19000101 * clock and values.max() < 20410000 * clock:
            month, day = np.divmod(values // clock % 10000, 100)
            if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
                return True
    for unit in (1, 1e3, 1e6, 1e9):
        seconds = values / unit
        recent = (seconds >= _UNIX_1990) & (seconds <= _UNIX_2040)
        if recent.all() and (seconds % 1e6).any():  # Round millions suggest amounts.
            return True
        old = (seconds >= _UNIX_1973) & (seconds <= _UNIX_2040)
        if recent.mean() >= 0.5 or (old.all() and (seconds % 1e6).any()):
            raise table.error(
                int(old.argmax()),
                f"column {column + 1} could hold timestamps or weights. "
                "Pass `weighted=False` or `weighted=True`",
            )
    return False
