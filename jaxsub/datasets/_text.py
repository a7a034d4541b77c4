"""From a file's bytes to its numbered lines: compression, size limit, encoding and comments."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from numbers import Integral, Real
from typing import TypedDict

import numpy as np

from jaxsub.datasets._fields import show, split

Path = str | os.PathLike[str]
Line = tuple[int, str]

_BLOCK = 2**16  # Characters handled at a time, so that a file is never a list of all its lines.
_LONGEST_LINE = 2**20
_MARKS = {  # UTF-32 comes first, since its mark begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_MARKUP = re.compile(r'(?i)\s*+(?:<(?:\?xml|!doctype|html|graphml|gexf)\b|[\[\s]*+\{\s*+")')
# A remark follows numbers or space-separated words; in `Ann,Room # 5` the `#` is part of a name.
_REMARK = re.compile(r'([-+\d\s.,;eE]*\d|\s*[^\s",;#]++(?: ++[^\s",;#]++)++)\s++#(?:\s|$)')


class Options(TypedDict, total=False):
    """The keyword arguments that all readers share; `read_graph` describes them."""

    header: int
    delimiter: str
    decimal: str
    comments: str
    encoding: str
    text_labels: bool
    max_bytes: int


class Text:
    """A decoded file, which hands out its lines and words its errors."""

    def __init__(self, path: Path, options: Options) -> None:
        _check(options)
        self.path = os.fspath(path)
        self.options = options
        self.comments = options.get("comments", "#%")
        self.max_bytes = int(min(options.get("max_bytes", 2**30), 2**62))
        self.guessed_encoding = False
        self.content = _unify_line_ends(self._decode(self._load())).replace("\ufeff", "")
        if (position := self.content.find("\0")) >= 0:
            raise self.error(
                self.content.count("\n", 0, position) + 1,
                "this is binary data, not text. Unpack an archive, save a spreadsheet as CSV, "
                "or pass `encoding=`",
            )
        if _MARKUP.match(self.content):
            raise self.error(1, "this is HTML, XML or JSON, not a table")

    def error(self, line: int | None, cause: str) -> ValueError:
        where = self.path if line is None else f"{self.path}, line {line}"
        return ValueError(f"{where}: {cause}.")

    def blocks(self, first_line: int = 1) -> Iterator[tuple[np.ndarray, list[str]]]:
        """Yield line numbers and lines from `first_line` on, without comments and empty rows."""
        comment = "".join(rf"|[ \t]*+{re.escape(marker)}" for marker in self.comments)
        idle = rf'(?:(?:[^\S\n]|[,;|"])*+$|```{comment})'
        is_idle, has_idle = re.compile(idle).match, re.compile(rf"\n{idle}", re.MULTILINE).search
        start, number = 0, 1
        while start < len(self.content):
            end = self.content.find("\n", start + _BLOCK)
            end = len(self.content) if end < 0 else end
            if end - start > _BLOCK + _LONGEST_LINE:
                number += self.content.count("\n", start, end)
                raise self.error(number, f"the line is longer than {_LONGEST_LINE:,} characters")
            block = self.content[start:end]
            lines = [] if block.isspace() else block.split("\n")
            numbers = np.arange(number, number + len(lines))
            if number < first_line or has_idle("\n" + block):
                keep = [i for i, line in enumerate(lines) if not is_idle(line)]
                keep = [i for i in keep if number + i >= first_line]
                numbers, lines = numbers[keep], [lines[i] for i in keep]
            if "#" in self.comments and "#" in block:
                lines = [match[1] if (match := _REMARK.match(line)) else line for line in lines]
            if lines:
                yield numbers, lines
            start, number = end + 1, number + block.count("\n") + 1

    def lines(self) -> Iterator[Line]:
        for numbers, lines in self.blocks():
            yield from zip(numbers.tolist(), lines, strict=True)

    def split(self, number: int, line: str, delimiter: str) -> list[str]:
        try:
            return split(line, delimiter)
        except csv.Error as error:
            raise self.error(number, f"{show(line)} is not a valid row: {error}") from None

    def opening(self) -> list[str]:
        """The first lines as they are, comments included."""
        return self.content[:_BLOCK].split("\n")

    def _load(self) -> bytes:
        too_large = self.error(
            None, f"it holds more than {self.max_bytes:,} bytes. Pass a larger `max_bytes=`"
        )
        if os.path.getsize(self.path) > self.max_bytes:
            raise too_large
        data = io.BytesIO()
        with open(self.path, "rb") as file:
            while chunk := file.read(2**20):  # A pipe has no size to look up.
                data.write(chunk)
                if data.tell() > self.max_bytes:
                    raise too_large
        data.seek(0)
        if not data.getvalue().startswith(b"\x1f\x8b"):
            return data.getvalue()
        try:
            with gzip.open(data) as stream:
                # Seeking unpacks without keeping, so a file past the limit takes no memory.
                if stream.seek(self.max_bytes + 1) > self.max_bytes:
                    raise too_large
                stream.seek(0)
                return stream.read()
        except (OSError, EOFError, zlib.error) as error:
            raise self.error(None, f"the gzip data is damaged or cut short ({error})") from None

    def _decode(self, data: bytes) -> str:
        encoding = self.options.get("encoding") or _marked_encoding(data)
        try:
            return data.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(None, f"`encoding={encoding!r}` is unknown") from None
        except UnicodeDecodeError as error:
            if encoding is None:
                self.guessed_encoding = True
                return data.decode("cp1252", errors="replace")
            before = _unify_line_ends(data[: error.start].decode(encoding, errors="replace"))
            raise self.error(
                before.count("\n") + 1, f"this is not valid {encoding}. Pass the right `encoding=`"
            ) from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit, separator and line end.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(data[:4096]) / 16):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unify_line_ends(text: str) -> str:
    for end in ("\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(end, "\n")
    return text.removesuffix("\x1a")  # The end-of-file mark of DOS.


def _check(options: Options) -> None:
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"Unexpected keyword argument `{min(unknown)}`.")
    if options.get("decimal") not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', but is {options['decimal']!r}.")
    if not re.fullmatch(r'[^"\r\n]', options.get("delimiter") or ","):
        raise ValueError(f"`delimiter` must be one character, but is {options['delimiter']!r}.")
    header, max_bytes = options.get("header") or 0, options.get("max_bytes", 0)
    if not (isinstance(header, Integral) and header >= 0):
        raise ValueError(f"`header` must be a number of lines, but is {header!r}.")
    if not (isinstance(max_bytes, Real) and max_bytes >= 0):
        raise ValueError(f"`max_bytes` must be a number of bytes, but is {max_bytes!r}.")
    if not isinstance(options.get("comments", ""), str):
        raise ValueError(f"`comments` must be a string, but is {options['comments']!r}.")
