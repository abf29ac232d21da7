"""Text on its way to users' screens. Every name that pyvma shows is made printable here."""

import re
import unicodedata

_NOT_PLAIN_ASCII = re.compile("[^ -~]")
_JOINERS = "\u200c\u200d"  # invisible, but Persian, Indic scripts and emoji are spelt with them
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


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
