"""Reads a workload: `a ID SIZE ALIGNMENT KIND [ACCESS]` allocates, `f ID` frees, `n` ends a frame.

An operation that comes out is valid given those before it, so whoever runs them checks nothing.
"""

import re
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple, TypeAlias

from pyvma._decoding import TextError, decode
from pyvma._enums import ResourceKind
from pyvma._lookalikes import recognise
from pyvma._text import shorten

MAX_BYTES = 512 << 20

_KINDS = {"b": ResourceKind.BUFFER, "i": ResourceKind.IMAGE_OPTIMAL}
_FORMS = {"a": "a ID SIZE ALIGNMENT KIND [ACCESS]", "f": "f ID", "n": "n"}
_LINE = re.compile("^([^#\n]*).*", re.MULTILINE)


class WorkloadError(ValueError):
    """The text is not a workload. The message has the line, but not the file's name."""


class Access(Enum):
    """Who touches an allocation: the device alone, or the host too, to write or to read."""

    DEVICE = "d"
    UPLOAD = "u"
    READBACK = "r"


_ACCESSES = {access.value: access for access in Access}


class Allocate(NamedTuple):
    line: int
    id: int
    size: int
    alignment: int
    kind: ResourceKind
    access: Access


class Free(NamedTuple):
    line: int
    id: int


class NewFrame(NamedTuple):
    line: int


Operation: TypeAlias = Allocate | Free | NewFrame


def workload_text(data: bytes | bytearray) -> str:
    """Decode a file that starts like a workload. A file of another known sort is named as such.

    Only comments can be outside ASCII, so a guess at a code page needs no note.
    """
    try:
        text = decode(data).text
        next(operations(text))
    except (TextError, WorkloadError) as error:
        raise WorkloadError(recognise(data) or str(error)) from None
    return text


def operations(text: str) -> Iterator[Operation]:
    """Parse lazily: the operations of a long workload take far more memory than its text."""
    live: dict[int, int] = {}
    is_empty = True
    for line, match in enumerate(_LINE.finditer(text), 1):
        if words := match[1].split(maxsplit=6):
            try:
                operation = _parse(line, words, live)
            except WorkloadError as error:
                raise WorkloadError(f"line {line}: {error}") from None
            is_empty = is_empty and not live
            yield operation
    if is_empty:
        raise WorkloadError(f"no operations; a workload has lines like '{_FORMS['a']}'")


def _parse(line: int, words: list[str], live: dict[int, int]) -> Operation:
    """`live` holds the line that allocated each live ID, and is brought up to date."""
    match words:
        case ["a", id_text, size_text, alignment_text, kind, *rest] if len(rest) <= 1:
            id_ = _number("ID", id_text)
            size, alignment = _number("SIZE", size_text), _number("ALIGNMENT", alignment_text)
            if size == 0:
                raise WorkloadError("SIZE must be at least 1")
            if alignment.bit_count() != 1:
                raise WorkloadError(f"ALIGNMENT must be a power of two, not {alignment}")
            if kind not in _KINDS:
                raise WorkloadError(f"KIND must be b (buffer) or i (image), not {_quoted(kind)}")
            access = _ACCESSES.get(rest[0]) if rest else Access.DEVICE
            if access is None:
                choices = "d (device), u (upload) or r (readback)"
                raise WorkloadError(f"ACCESS must be {choices}, not {_quoted(rest[0])}")
            if id_ in live:
                raise WorkloadError(f"ID {id_} is still live from line {live[id_]}")
            live[id_] = line
            return Allocate(line, id_, size, alignment, _KINDS[kind], access)
        case ["f", id_text]:
            id_ = _number("ID", id_text)
            if live.pop(id_, None) is None:
                raise WorkloadError(f"ID {id_} is not live: never allocated, or freed already")
            return Free(line, id_)
        case ["n"]:
            return NewFrame(line)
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
