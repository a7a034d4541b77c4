"""Number the distinct names of a file in natural order, whatever the order of its rows."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

import numpy as np

# A padded number such as 007 is a word. So is one too long for Python to print.
_WHOLE = re.compile(r"[-+]?(?:0|[1-9]\d{0,3999})(?:\.\d{0,50})?(?:[eE][-+]?\d\d?)?")
_DIGITS = re.compile(r"([0-9]+)")


def index_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values, and the index of each value among them."""
    if values.size and values.min() >= 0 and values.max() < 4 * values.size:
        # A look-up table beats sorting, as long as it is not much larger than the data.
        present = np.zeros(values.max() + 1, bool)
        present[values] = True
        return np.flatnonzero(present), (np.cumsum(present) - 1)[values]
    distinct, indices = np.unique(values, return_inverse=True)
    return distinct, indices.reshape(values.shape)


def index_names(names: list[str], as_text: bool) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in natural order, and the index of each name among them.

    Labels are integers if every name is a whole number, and strings otherwise.
    """
    integers = [] if as_text else _whole_numbers(names)
    if integers:
        fits = min(integers) >= -(2**63) and max(integers) < 2**63
        return index_integers(np.array(integers, np.int64)) if fits else _index(integers, None)
    return _index([unicodedata.normalize("NFC", name) for name in names], _natural_key)


def whole_number(name: str) -> int | None:
    """The integer that `12`, `12.0` or `1.2e1` stands for."""
    name = name.replace("\u2212", "-")
    if not _WHOLE.fullmatch(name):
        return None
    value = Decimal(name)
    return int(value) if value == int(value) else None


def is_garbled(name: str) -> bool:
    """Whether a name, decoded as Windows-1252, looks as if it came from another code page."""
    odd_sign = r"[^\x00-\x7f\xc0-\xff\xa0\xb0\xdf\u0152-\u017e\u2013-\u201e\u20ac]"
    return bool(re.search(rf"[^\x00-\x7f]{{3}}|^[^\x00-\x7f]{{2}}$|{odd_sign}", name))


def _whole_numbers(names: list[str]) -> list[int]:
    integers = []
    for name in names:
        if (value := whole_number(name)) is None:
            return []
        integers.append(value)
    return integers


def _natural_key(name: str) -> str:
    """Put the length before each run of digits, so that `n2` sorts before `n10`."""
    return _DIGITS.sub(lambda run: f"0{chr(len(run[0]))}{run[0]}", name)


def _index(names: list, key: Callable[[str], str] | None) -> tuple[np.ndarray, np.ndarray]:
    labels = sorted(set(names), key=key)
    indices = {label: index for index, label in enumerate(labels)}
    return np.array(labels, object), np.array([indices[name] for name in names], np.int64)
