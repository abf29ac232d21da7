"""From users' files to text, however they were saved. All that pyvma reads is decoded here."""

import codecs
import os
from dataclasses import dataclass
from typing import BinaryIO

from pyvma._text import format_bytes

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
