"""Reads a workload: `a ID SIZE ALIGNMENT KIND` allocates and `f ID` frees, one operation a line.

An operation that comes out is valid given those before it, so whoever runs them checks nothing.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pyvma._enums import ResourceKind
from pyvma._text import shorten

MAX_BYTES = 512 << 20

_KINDS = {"b": ResourceKind.BUFFER, "i": ResourceKind.IMAGE_OPTIMAL}
_FORMS = {"a": "a ID SIZE ALIGNMENT KIND", "f": "f ID"}
_LINE = re.compile("^([^#\n]*).*", re.MULTILINE)


class WorkloadError(ValueError):
    """The text is not a workload. The message has the line, but not the file's name."""


class Allocate(NamedTuple):
    line: int
    id: int
    size: int
    alignment: int
    kind: ResourceKind


class Free(NamedTuple):
    line: int
    id: int


def operations(text: str) -> Iterator[Allocate | Free]:
    """Parse lazily: the operations of a long workload take far more memory than its text."""
    live: dict[int, int] = {}
    is_empty = True
    for line, match in enumerate(_LINE.finditer(text), 1):
        if words := match[1].split(maxsplit=5):
            try:
                operation = _parse(line, words, live)
            except WorkloadError as error:
                raise WorkloadError(f"line {line}: {error}") from None
            is_empty = False
            yield operation
    if is_empty:
        raise WorkloadError(f"no operations; a workload has lines like '{_FORMS['a']}'")


def _parse(line: int, words: list[str], live: dict[int, int]) -> Allocate | Free:
    """`live` holds the line that allocated each live ID, and is brought up to date."""
    match words:
        case ["a", id_text, size_text, alignment_text, kind]:
            id_ = _number("ID", id_text)
            size, alignment = _number("SIZE", size_text), _number("ALIGNMENT", alignment_text)
            if size == 0:
                raise WorkloadError("SIZE must be at least 1")
            if alignment.bit_count() != 1:
                raise WorkloadError(f"ALIGNMENT must be a power of two, not {alignment}")
            if kind not in _KINDS:
                raise WorkloadError(f"KIND must be b (buffer) or i (image), not {_quoted(kind)}")
            if id_ in live:
                raise WorkloadError(f"ID {id_} is still live from line {live[id_]}")
            live[id_] = line
            return Allocate(line, id_, size, alignment, _KINDS[kind])
        case ["f", id_text]:
            id_ = _number("ID", id_text)
            if live.pop(id_, None) is None:
                raise WorkloadError(f"ID {id_} is not live: never allocated, or freed already")
            return Free(line, id_)
    expected = _FORMS.get(words[0]) or "' or '".join(_FORMS.values())
    raise WorkloadError(f"expected '{expected}', found {_quoted(' '.join(words))}")


def _number(field: str, text: str) -> int:
    # int() alone would take signs, underscores and the digits of every script.
    if not (text.isascii() and text.isdecimal()):
        raise WorkloadError(f"{field} must be a whole number in plain digits, not {_quoted(text)}")
    if len(text) > 20 or (number := int(text)) >= 1 << 64:
        raise WorkloadError(f"{field} must be below 2^64, in at most 20 digits: {_quoted(text)}")
    return number


def _quoted(text: str) -> str:
    return f"'{shorten(text, 60)}'"
