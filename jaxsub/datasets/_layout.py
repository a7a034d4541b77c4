"""Where a table's rows begin, how they split, and what stands above them.

A line above the rows is passed over only if it is unlike them. One that could be a damaged row
is kept, so that reading it fails, and one that could be either is an error.
"""

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from jaxsub.datasets._fields import (
    DELIMITERS,
    filled,
    find_delimiter,
    is_count,
    is_date,
    is_missing,
    is_number,
    pattern,
    role,
    show,
    split,
)
from jaxsub.datasets._text import Text

_SAMPLE = 400  # Lines that decide the layout.
_MOST_COLUMNS = 256


class Counts(NamedTuple):
    """A line of whole numbers above the rows, such as `nodes edges`."""

    line: int
    values: list[int]


class Layout(NamedTuple):
    delimiter: str
    width: int
    header: int  # Lines above the rows, as the `header` option counts them.
    first_line: int
    first_row: list[str]
    titles: list[str]  # One for each column, or none.
    counts: list[Counts]  # The reader must account for these: they may be damaged rows.


class _Line(NamedTuple):
    number: int
    text: str
    fields: list[str]

    @property
    def words(self) -> list[str]:
        """The line's pieces, whichever delimiter it uses."""
        return re.findall(r'[^\s,;|"]+', self.text)

    @property
    def counts(self) -> list[int]:
        """The whole numbers that make up the line, allowing for one stray word after two."""
        words = self.words
        if len(words) == 3 and words[2].isalpha() and not is_missing(words[2]):
            words = words[:2]
        return [int(word.split(".")[0]) for word in words] if all(map(is_count, words)) else []


def find_layout(text: Text, header: int | None) -> Layout:
    """Work out the layout. `header` is the number of lines above the rows, if it is known."""
    sample = list(islice(text.lines(), _SAMPLE + (header or 0)))
    delimiter = text.options.get("delimiter")
    if sample and (declared := re.fullmatch(r'"?sep=([^"])"?', sample[0][1])):
        delimiter = delimiter or declared[1]
    if not sample or len(sample) < (header or 0):
        hint = ". If names begin with # or %, pass `comments=''`" if text.content.strip() else ""
        raise text.error(None, f"it has no rows of data{hint}")

    # The later half of the sample is clear of whatever stands above the rows.
    middle = min(len(sample) // 2 if header is None else header, len(sample) - 1)
    delimiter = delimiter or find_delimiter([line for _, line in sample[middle:]])
    lines = [_Line(number, line, _fields(line, delimiter)) for number, line in sample]
    widths = Counter(len(line.fields) for line in lines[middle:])
    width = max(widths, key=lambda width: (widths[width], width))
    if not 0 < width <= _MOST_COLUMNS:
        cause = f"more than {_MOST_COLUMNS} columns" if width else "a quote that is not closed"
        raise text.error(lines[middle].number, f"the row has {cause}")

    if header is None:
        header = _count_header_lines(text, lines, width)
    above, rows = lines[:header], lines[header:]
    first = rows[0] if rows else _Line(lines[-1].number + 1, "", [])
    titles = _find_titles(text, above, rows, delimiter, width)
    counts = [Counts(line.number, line.counts) for line in above if line.counts]
    width = max(width, len(titles))
    return Layout(delimiter, width, header, first.number, first.fields, titles, counts)


def unsure_heading(text: Text, number: int, line: str, above: int) -> ValueError:
    """The error for a line that may or may not be the first row. `above` lines come before it."""
    return text.error(
        number,
        f"{show(line)} could be a heading or a row of data. Pass `header={above + 1}` "
        f"if it is a heading, or `header={above}` if it is a row",
    )


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return filled(split(line, delimiter))
    except csv.Error:
        return []  # If this is a row, reading it will say what is wrong.


def _is_titles(fields: list[str]) -> bool:
    return sum(role(field) is not None for field in fields) >= 2


def _count_header_lines(text: Text, lines: list[_Line], width: int) -> int:
    numeric = _numeric_columns([line.fields for line in lines if len(line.fields) == width], width)
    unknown_titles = 0
    for index, line in enumerate(lines):
        below = lines[index + 1 :]
        fields, words = line.fields, line.words
        ends = {name for row in below for name in row.fields[:2] if not is_missing(name)}
        patterns = {pattern(name) for name in ends if not is_number(name)}
        # A number that recurs says nothing, unless it stands in a column of words.
        names_recur = any(pattern(name) in patterns for name in fields[:2] + words[:2]) or any(
            name in ends for column, name in enumerate(fields[:2]) if column not in numeric
        )
        set_apart = _titles_follow(line, below)
        unsure = unsure_heading(text, line.number, line.text, index)

        if line.counts and (len(line.counts) != width or (below and _is_titles(below[0].fields))):
            ends_in_label = len(line.counts) < len(words) == width and 2 not in numeric
            if len(line.counts) > 3 or ends_in_label:
                return index
        elif not fields or is_date(line.text) or all(map(is_number, words[:2])):
            return index
        elif _is_titles(fields) and not any(map(is_number, fields)):
            if names_recur and not any(column < len(fields) for column in numeric):
                if {"source", "target"} <= set(map(role, fields)):
                    raise unsure
                return index
        elif names_recur and not (set_apart and len(fields) != width):
            return index
        elif len(fields) != width:
            starts_like_row = len(words) <= width + 1 and is_number(words[0])
            ends_like_row = 0 not in numeric and len(fields) == 3 and is_number(fields[2])
            if (starts_like_row or ends_like_row) and not set_apart:
                raise unsure
        elif numeric:
            cells = [fields[column] for column in numeric]
            if all(is_number(cell) or is_missing(cell) for cell in cells) and not set_apart:
                return index
            beside_titles = any(_is_titles(other.fields) for other in lines[: index + 3])
            unknown_titles += not beside_titles
            if unknown_titles > 1 or (any(map(is_number, cells)) and not beside_titles):
                raise unsure
        elif not set_apart:
            return index
    raise text.error(lines[-1].number, "no rows of data follow. If this is one, pass `header=0`")


def _numeric_columns(rows: list[list[str]], width: int) -> list[int]:
    """The columns that hold numbers once the rows have begun."""
    later = rows[len(rows) // 2 :]
    columns = [c for c in range(width) if 2 * sum(is_number(row[c]) for row in later) > len(later)]
    begun = next((i for i, row in enumerate(rows) if any(is_number(row[c]) for c in columns)), 0)
    # A word among the names shows that names may be words, in either of the two columns.
    for column in {0, 1}.intersection(columns):
        others = (row[column] for row in rows[begun + 1 :] if not _is_titles(row))
        if any(not (is_number(name) or is_missing(name)) for name in others):
            return [c for c in columns if c > 1]
    return columns


def _titles_follow(line: _Line, below: list[_Line]) -> bool:
    """Whether column titles come next, or soon and after a gap, as under the notes of an export."""
    for distance, other in enumerate(below[:10], 1):
        if _is_titles(other.fields) and not any(map(is_number, other.fields)):
            names = {pattern(name) for row in below[distance:] for name in row.fields}
            return (distance == 1 or other.number - line.number > distance) and names.isdisjoint(
                map(pattern, other.fields)
            )
    return False


def _find_titles(
    text: Text, above: list[_Line], rows: list[_Line], delimiter: str, width: int
) -> list[str]:
    """The line above the rows that best names the columns; failing that, a comment that does."""
    if not rows:
        return []
    # Titled columns may be empty in most rows.
    room = len(rows[0].text.split(delimiter)) if delimiter != " " else width

    def readings(line: str) -> list[list[str]]:
        splits = (_fields(line, other) for other in delimiter + DELIMITERS)
        return [f for f in splits if len(f) == width or (width < len(f) <= room and _is_titles(f))]

    found = [fields for line in above if not line.counts for fields in readings(line.text)[:1]]
    if above and _is_titles(above[-1].fields) and not found and len(above[-1].fields) < width:
        raise text.error(
            above[-1].number,
            f"it names {len(above[-1].fields)} columns, but the rows have {width}",
        )
    for line in text.opening()[: rows[0].number - 1]:
        if line.startswith(tuple(text.comments)):
            found += [
                fields
                for fields in readings(line.lstrip(text.comments))
                if _is_titles(fields[:2]) and all(map(role, fields[:2]))
            ]
    return max(found, key=lambda fields: sum(role(f) is not None for f in fields), default=[])
