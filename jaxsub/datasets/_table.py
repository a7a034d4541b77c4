"""A file's rows, read column by column as numbers or as names."""

import re
from collections import defaultdict
from functools import cached_property
from itertools import chain, count

import numpy as np

from jaxsub.datasets._fields import NOTATIONS, filled, is_missing, is_number, role, show
from jaxsub.datasets._labels import index_integers, index_names, is_garbled, whole_number
from jaxsub.datasets._layout import find_layout
from jaxsub.datasets._text import Text

_ZERO_PADDED = re.compile(r"0(?<![\d.eE+-]0)\d")


class Table:
    """The rows of a file.

    NumPy's parser reads a table that holds only plain numbers. Any other table, and any question
    about spelling, goes to a slower pass that keeps each distinct field once.
    """

    def __init__(self, text: Text, header: int | None = None) -> None:
        self.text = text
        self.layout = find_layout(text, text.options.get("header", header))
        self.width = self.layout.width
        self.roles = [role(title) for title in self.layout.titles]
        self._start = 0
        self._plain = self._read_plain()

    def __len__(self) -> int:
        return len(self._fields[0] if self._plain is None else self._plain) - self._start

    def line(self, row: int) -> int:
        numbers = [numbers for numbers, _ in self.text.blocks(self.layout.first_line)]
        return int(np.concatenate(numbers)[self._start + row])

    def error(self, row: int, cause: str) -> ValueError:
        return self.text.error(self.line(row) if len(self) else None, cause)

    def drop_first_row(self) -> None:
        self._start += 1

    def find(self, *roles: str) -> list[int]:
        """The column titled for each of these roles, or none unless each has exactly one."""
        found = all(self.roles.count(role) == 1 for role in roles)
        return [self.roles.index(role) for role in roles] if found else []

    @property
    def is_plain(self) -> bool:
        return self._plain is not None

    def spellings(self, columns: list[int]) -> tuple[list[str], np.ndarray]:
        """The distinct fields of some columns, and each cell's index among them."""
        codes, fields = self._fields
        used, cells = index_integers(codes[self._start :, columns])
        return [fields[code] for code in used.tolist()], cells

    def numbers(self, column: int, what: str, advice: str = "") -> np.ndarray:
        """A column of finite numbers. `what` names one of them in messages."""
        if self._plain is not None and np.isfinite(self._plain[self._start :, column]).all():
            return self._plain[self._start :, column]
        fields, cells = self.spellings([column])
        decimal = self.text.options.get("decimal")
        readings = {point: _parse(fields, point) for point in decimal or NOTATIONS}
        point = min(readings, key=lambda point: np.isnan(readings[point][cells]).sum())
        if not (finite := np.isfinite(readings[point])).all():
            row, field = _first(~finite, fields, cells)
            raise self.error(row, f"the {what} {show(field)} is not a finite number{advice}")

        other = readings.get(",", readings[point])
        differs = other != readings[point]
        if np.isfinite(other).all() and differs.any():
            row, field = _first(differs, fields, cells)
            # Semicolons go with decimal commas, and all other delimiters with decimal points.
            point = "," if self.layout.delimiter == ";" else "."
            if point not in field:
                raise self.error(
                    row,
                    f"the {what} {show(field)} could have decimals or thousands. "
                    "Pass `decimal='.'` or `decimal=','`",
                )
        return readings[point][cells[:, 0]]

    def labels(self, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The names in some columns, in natural order, and each cell's index among them."""
        as_text = self.text.options.get("text_labels", False)
        if self._plain is not None and not as_text:
            values = self._plain[self._start :, columns]
            # Floats hold whole numbers exactly only below 2**53.
            if max(values.max(initial=0), -values.min(initial=0)) < 2**53:
                integers = values.astype(np.int64)
                if (integers == values).all():
                    del values
                    return index_integers(integers)
        names, cells = self.spellings(columns)
        self._check_names(names, cells, as_text)
        labels, indices = index_names(names, as_text)
        return labels, indices[cells]

    def _check_names(self, names: list[str], cells: np.ndarray, as_text: bool) -> None:
        def refuse(faults: list[bool], cause: str) -> None:
            if any(faults):
                row, name = _first(np.array(faults), names, cells)
                raise self.error(row, cause.format(show(name)))

        refuse([not name for name in names], "a name is missing")
        if self.text.guessed_encoding:
            refuse(
                [is_garbled(name) for name in names],
                "{} is neither UTF-8 nor Western European text. Pass `encoding=`, such as 'cp1251'",
            )
        markers = {name[0] for name in names}.intersection(self.text.comments)
        if any(re.search(rf"(?m)^{re.escape(m)}\w", self.text.content) for m in markers):
            refuse(
                [name[0] in markers for name in names],
                "the name {} begins like a comment, and so do lines that may be rows. "
                "Pass `comments=''` to read them",
            )
        if not as_text:
            refuse(
                _strays(names, cells),
                "{} stands among names that are whole numbers. Mend the row or, if it is a name, "
                "pass `text_labels=True`",
            )

    def _read_plain(self) -> np.ndarray | None:
        delimiter = self.layout.delimiter
        usual = "," if delimiter == ";" else "."
        points_are_decimal = (self.text.options.get("decimal") or usual) == "."
        parts = [np.empty((0, self.width))]
        for _, lines in self.text.blocks(self.layout.first_line):
            block = "\n".join(lines)
            if _ZERO_PADDED.search(block) or (not points_are_decimal and "." in block):
                return None
            try:
                part = np.loadtxt(
                    lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2
                )
            except ValueError:
                return None
            if part.shape != (len(lines), self.width):
                return None
            parts.append(part)
        return np.concatenate(parts)

    @cached_property
    def _fields(self) -> tuple[np.ndarray, list[str]]:
        """A code for each cell, and the field that each code stands for."""
        codes: defaultdict[str, int] = defaultdict(count().__next__)
        parts = [np.empty(0, np.int32)]
        for numbers, lines in self.text.blocks(self.layout.first_line):
            rows = map(self._split, numbers.tolist(), lines)
            parts.append(np.fromiter(map(codes.__getitem__, chain.from_iterable(rows)), np.int32))
        return np.concatenate(parts).reshape(-1, self.width), [field.strip() for field in codes]

    def _split(self, number: int, line: str) -> list[str]:
        fields = self.text.split(number, line, self.layout.delimiter)
        if fields == self.layout.titles and self.text.options.get("header") is None:
            raise self.text.error(number, "the heading is repeated. Remove it from the rows")
        if len(fields) == self.width:
            return fields
        if len(filled(fields)) <= self.width < len(fields):
            return fields[: self.width]
        raise self.text.error(
            number,
            f"{show(line)} has {len(fields)} field(s), but other rows have {self.width}. "
            "Mend the row, or pass `header=` or `delimiter=`",
        )


def _strays(names: list[str], cells: np.ndarray) -> list[bool]:
    """Which names look like damage or a footer, in a file whose other names are whole numbers."""
    if all(is_number(name) or is_missing(name) for name in names):
        odd = [whole_number(name.lstrip("0") or "0") is None for name in names]
        return [] if all(odd) else odd
    odd = [not name.lstrip("-").isdigit() for name in names]
    # A word that recurs, such as the source of a flow network, is meant as a name.
    return list(odd & (np.bincount(cells.ravel()) == 1)) if 10 * sum(odd) <= len(odd) else []


def _parse(fields: list[str], point: str) -> np.ndarray:
    """Each field's value given the decimal mark, NaN where it has none."""
    thousands = ".,".replace(point, "") + "' \xa0\u202f"
    plain = str.maketrans(point + "\u2212", ".-", thousands)
    fits = NOTATIONS[point].fullmatch
    return np.array([float(field.translate(plain)) if fits(field) else np.nan for field in fields])


def _first(faults: np.ndarray, fields: list[str], cells: np.ndarray) -> tuple[int, str]:
    """The first row that has a faulty field, and that field."""
    row, column = np.argwhere(faults[cells])[0]
    return int(row), fields[cells[row, column]]
