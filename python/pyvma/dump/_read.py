"""From a file or a string to a `Dump`: picks the format, then checks the parts agree."""

import codecs
import os
import re
from collections import Counter
from dataclasses import fields, replace
from itertools import islice
from operator import attrgetter

from pyvma._decoding import Decoded, TextError, decode, read_file, without_terminator
from pyvma._text import counted, shorten
from pyvma.dump._dump import Dump
from pyvma.dump._json import MAX_BYTES, DumpError, Node, parse_object
from pyvma.dump._model import Contents
from pyvma.dump._version2 import read_version2
from pyvma.dump._version3 import read_version3, read_virtual_block


def load_dump(path: str | os.PathLike[str], *, encoding: str | None = None) -> Dump:
    """Read a dump that pyvma, VMA 2 or VMA 3 wrote.

    UTF-8 and UTF-16 are recognised. Other text is read as Windows-1252, which `Dump.notes`
    then says, unless `encoding` names its code page.

    Raises `DumpError` for what is not a dump, and `OSError` if the file cannot be read.
    """
    if isinstance(path, str) and path.lstrip().startswith("{") and '"' in path:
        raise DumpError("load_dump takes a path; give JSON text to pyvma.dump.parse_dump")
    try:
        return decode_dump(read_file(path, MAX_BYTES), encoding)
    except (TextError, DumpError) as error:
        raise DumpError(f"{os.fspath(path)}: {error}") from None


def decode_dump(data: bytes | bytearray, encoding: str | None = None) -> Dump:
    """Read a dump from a file's bytes. Raises `TextError` or `DumpError`, which name no file."""
    decoded = decode(data, encoding)
    del data  # as large as the text, and of no more use
    try:
        dump = parse_dump(_mend_double_byte_text(decoded))
    except DumpError as error:
        hint = f" ({decoded.note})" if decoded.note else ""
        raise DumpError(f"{error}{hint}") from None
    return replace(dump, notes=(decoded.note, *dump.notes)) if decoded.note else dump


def _mend_double_byte_text(decoded: Decoded) -> str:
    """Undo VMA's escaping of characters, as in Shift JIS, whose second byte is a backslash's.

    VMA doubles that byte, which leaves a stray backslash after every such character.
    """
    text, encoding = decoded.text, decoded.encoding
    if text.isascii() or codecs.lookup(encoding).name.startswith("utf"):
        return text
    letters = (char for char in set(text) if not char.isascii())
    affected = "".join(c for c in letters if c.encode(encoding, "ignore").endswith(b"\\"))
    if not affected or re.search(rf"[{affected}](?!\\)", text):  # an editor saved it, not VMA
        return text
    return re.sub(rf"(?<=[{affected}])\\", "", text)


def parse_dump(text: str) -> Dump:
    """Read a dump from JSON text, such as `Allocator.dump()` returns. Raises `DumpError`."""
    if not isinstance(text, str):
        raise TypeError(f"parse_dump takes JSON text as a str, not {type(text).__name__}")
    return read_document(parse_object(without_terminator(text).removeprefix("\ufeff")))


def read_document(root: Node) -> Dump:
    """Read a dump from parsed JSON."""
    contents = _read_any_format(root)
    _check_memory_types(contents)
    parts = {field.name: getattr(contents, field.name) for field in fields(contents)}
    parts["memory_types"] = tuple(sorted(contents.memory_types, key=attrgetter("index")))
    parts["notes"] = _compare_with_totals(contents)
    return Dump(**parts)


def is_dump(root: Node) -> bool:
    """Whether a JSON object has the look of a dump."""
    return any(key in root for key in ("General", "MemoryInfo", "Total", "Stats"))


def _read_any_format(root: Node) -> Contents:
    if "General" in root or "MemoryInfo" in root:
        return read_version3(root)
    if "Total" in root:
        return read_version2(root)
    if "Stats" in root:
        return read_virtual_block(root)
    found = ", ".join(f'"{shorten(key, 24)}"' for key in islice(root.fields, 3)) or "no keys"
    raise DumpError(f'not a dump: expected "Total" or "Stats" at the top level, found {found}')


def _check_memory_types(dump: Contents) -> None:
    listed = Counter(memory_type.index for memory_type in dump.memory_types)
    for index, times in listed.items():
        if times > 1:
            raise DumpError(f"memory type {index} is listed under {times} heaps")
    for pool in dump.pools:
        if pool.memory_type not in listed:
            raise DumpError(f"a pool uses memory type {pool.memory_type}, which no heap lists")


def _compare_with_totals(dump: Contents) -> tuple[str, ...]:
    """Not an error: VMA adds up first and lists later, while other threads may allocate."""
    count = size = 0
    for allocation in dump.allocations():
        count, size = count + 1, size + allocation.size
    totals = dump.statistics
    if not dump.is_detailed or (count, size) == (totals.allocation_count, totals.allocation_bytes):
        return ()
    return (
        f"the totals give {counted(totals.allocation_count, 'allocation')} of "
        f"{totals.allocation_bytes:,} bytes, but the pools list {count:,} of {size:,} bytes",
    )
