"""Text on its way in from users' files and on its way out to their screens.

Every file that pyvma reads is decoded here, and every name that it shows is made printable here.
"""

import codecs
import os
import re
import unicodedata
from dataclasses import dataclass
from typing import BinaryIO

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_PACKED = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
}
# From the surrogate that stands for an undecodable byte to that byte's Windows-1252 character.
_FALLBACK = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NOT_PLAIN_ASCII = re.compile("[^ -~]")
_JOINERS = "\u200c\u200d"  # invisible, but Persian, Indic scripts and emoji are spelt with them
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
_CHUNK = 1 << 20


class TextError(ValueError):
    """A file is too large or is not text. The message leaves out the file's name."""


@dataclass(frozen=True)
class Decoded:
    """Text with `\\n` line ends, and a note for the user if its encoding had to be assumed."""

    text: str
    encoding: str
    note: str | None = None


def read_text(path: str | os.PathLike[str], *, limit: int, encoding: str | None = None) -> Decoded:
    """Read and decode a file or pipe of at most `limit` bytes."""
    return decode(read_file(path, limit), encoding)


def read_file(path: str | os.PathLike[str], limit: int) -> bytearray:
    """Read a file or pipe of at most `limit` bytes."""
    with open(os.fspath(path), "rb") as file:
        check_size(os.fstat(file.fileno()).st_size, limit)
        return read_stream(file, limit)


def read_stream(stream: BinaryIO, limit: int) -> bytearray:
    """Read at most `limit` bytes, in pieces: a pipe has no size to ask for."""
    data = bytearray()
    while chunk := stream.read(_CHUNK):
        data += chunk
        check_size(len(data), limit)
    return data


def check_size(size: int, limit: int) -> None:
    """Refuse input that is over its limit."""
    if size > limit:
        raise TextError(f"larger than the limit of {format_bytes(limit)}")


def decode(data: bytes | bytearray, encoding: str | None = None) -> Decoded:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-16 or UTF-8 by the look.

    With no mark and no `encoding`, bytes that are not UTF-8 are read as Windows-1252, with a note.
    """
    for magic, packer in _PACKED.items():
        if data.startswith(magic):
            raise TextError(f"compressed with {packer}; unpack it first")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    note = None
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            raise TextError(f"not valid {known} at byte {error.start}: {error.reason}") from None
        # Byte by byte, because one program's names can come from sources in both encodings.
        text = data.decode("utf-8", "surrogateescape").translate(_FALLBACK)
        line = data.count(b"\n", 0, error.start) + 1
        note = (
            f"line {line} is not UTF-8, so such text was read as Windows-1252; if names look "
            "wrong, give their code page as the encoding (for example cp1251 or cp932)"
        )
    except (LookupError, ValueError):
        raise TextError(f"cannot read text in the encoding {known!r}") from None
    text = without_terminator(text)
    if "\0" in text:
        raise TextError(f"binary data, not text (a NUL at character {text.index(chr(0))})")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text, known or "utf-8", note)


def without_terminator(text: str) -> str:
    """Drop the NUL that ends a C string, which programs often write out with it."""
    body, _, rest = text.partition("\0")
    return text if rest.strip() else body


def _unmarked_utf16(data: bytes | bytearray) -> str | None:
    """Our formats are mostly ASCII, which in UTF-16 has a zero in every other byte."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 4 <= len(head) or min(even, odd) * 4 > max(even, odd):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def printable(text: str) -> str:
    """Spell out whatever could steer a terminal, reorder a line or be illegal in XML."""
    return text if text.isprintable() else _NOT_PLAIN_ASCII.sub(_spell_out, text)


def _spell_out(match: re.Match[str]) -> str:
    char = match[0]
    if char.isprintable() or char in _JOINERS or unicodedata.category(char) == "Zs":
        return char
    return char.encode("unicode_escape").decode("ascii")


def display_width(text: str) -> int:
    """The number of terminal columns that printable text takes."""
    return len(text) if text.isascii() else sum(map(_columns, text))


def _columns(char: str) -> int:
    if unicodedata.combining(char) or char in _JOINERS:
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1


def shorten(text: str, columns: int) -> str:
    """Printable text of at most `columns` columns. The middle goes: names differ at both ends."""
    whole = printable(text[: 4 * columns + 1])
    if len(text) <= 4 * columns and display_width(whole) <= columns:
        return whole
    room = max(columns - 3, 0)
    ending = room // 2 if room >= 12 else 0  # two short stubs would say less than one
    head = _take(whole, room - ending)
    tail = _take(printable(text[len(text) - ending :])[::-1], ending)[::-1]
    return f"{head}...{tail}"


def _take(text: str, columns: int) -> str:
    for index, char in enumerate(text):
        columns -= _columns(char)
        if columns < 0:
            return text[:index]
    return text


def format_bytes(size: int) -> str:
    """A size in binary units, to three digits: `60 B`, `1.5 KiB`, `256 MiB`."""
    value, unit = float(abs(size)), 0
    while value >= 1023.5 and unit < len(_UNITS) - 1:
        value, unit = value / 1024, unit + 1
    digits = f"{value:.0f}" if value >= 99.95 else f"{value:.3g}"
    return f"{'-' if size < 0 else ''}{digits} {_UNITS[unit]}"


def counted(count: int, noun: str) -> str:
    """`1 block`, `2,048 blocks`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
