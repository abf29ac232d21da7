"""JSON within stated limits, and typed access to it whose errors name the place."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from pyvma._text import format_bytes, printable, shorten

MAX_BYTES = 512 << 20
MAX_DEPTH = 32
MAX_CONTAINERS = 10_000_000
MAX_NUMBER = 2**64 - 1

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEP = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_INDEX = re.compile("0|[1-9][0-9]{0,19}")
_START = re.compile(r"[ \t\r\n]*")
_PART_OF_A_VALUE = re.compile(r"[\w.+\\-]{0,12}\s*")


class DumpError(ValueError):
    """The input is not a dump that can be read. The message is one line: the place and cause."""

    __module__ = "pyvma.dump"

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def parse_object(text: str, noun: str = "dump") -> "Node":
    """Parse text that must be one JSON object, which errors call by `noun`."""
    if len(text) > MAX_BYTES:
        raise DumpError(f"larger than the limit of {format_bytes(MAX_BYTES)}")
    start = _START.match(text).end()  # type: ignore[union-attr]  # it matches the empty string
    if start == len(text):
        raise DumpError(f"empty, so not a {noun}")
    if text[start] != "{":
        found = shorten(text[start : start + 20].partition("\n")[0], 40)
        raise DumpError(f"{_place(text, start)}: not a {noun}: expected '{{', found '{found}'")
    _check_limits(text)
    try:
        return Node(json.loads(text))
    except json.JSONDecodeError as error:
        raise _syntax_error(text, error, noun) from None
    except ValueError:  # Python refuses to convert thousands of digits
        digits = re.search(r"(?<![0-9])[0-9]{600}", text)
        place = _place(text, digits.start() if digits else 0)
        raise DumpError(f"{place}: a number is far beyond 64 bits") from None


def _check_limits(text: str) -> None:
    """Measure the brackets outside strings, with bulk operations, before anything is built."""
    data = text.encode("ascii", "replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = data.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = re.sub(rb'"[^"]*"?', b"", marks)
    if brackets.count(b"{") + brackets.count(b"[") > MAX_CONTAINERS:
        raise DumpError(f"more than the limit of {MAX_CONTAINERS:,} JSON objects and arrays")
    if max(accumulate(map(_STEP.__getitem__, brackets))) <= MAX_DEPTH:
        return
    depth = position = 0
    for token in _TOKEN.finditer(text):
        position = token.start()
        depth += _STEP.get(ord(text[position]), 0)
        if depth > MAX_DEPTH:
            break
    raise DumpError(f"{_place(text, position)}: nested deeper than the limit of {MAX_DEPTH} levels")


def _syntax_error(text: str, error: json.JSONDecodeError, noun: str) -> DumpError:
    if error.msg == "Extra data":
        cause = f"more text follows the {noun}; keep one {noun} in a file"
    elif error.msg.startswith("Unterminated") or _PART_OF_A_VALUE.fullmatch(text, error.pos):
        return DumpError(
            f"{_place(text, len(text))}: truncated: the text ends before the {noun} does"
        )
    else:
        cause = f"not valid JSON: {error.msg[0].lower()}{error.msg[1:].removesuffix(' at')}"
    return DumpError(f"{_place(text, error.pos)}: {cause}")


def _place(text: str, position: int) -> str:
    line = text.count("\n", 0, position) + 1
    column = position - text.rfind("\n", 0, position)
    return f"line {line}, column {column}"


class Node:
    """A JSON object and the path to it. Keys that nobody asks for are ignored."""

    __slots__ = ("fields", "steps")

    def __init__(self, value: object, steps: tuple[str | int, ...] = ()) -> None:
        self.steps = steps  # spelt out only for an error, since a dump has millions of objects
        if not isinstance(value, dict):
            raise self.error(f"expected an object, found {_describe(value)}")
        self.fields: dict[str, Any] = value

    def __contains__(self, key: str) -> bool:
        return key in self.fields

    def error(self, cause: str, key: str | None = None) -> DumpError:
        """An error about this object, or about one of its keys."""
        steps = self.steps if key is None else (*self.steps, key)
        path = "".join(f"/{shorten(str(step), 40)}" for step in steps)
        return DumpError(f"at {path}: {cause}")

    def number(self, key: str) -> int:
        value = self.fields.get(key)
        if type(value) is int and 0 <= value <= MAX_NUMBER:
            return value
        # Some tools rewrite 64 as 64.0, which is exact while a double holds every digit.
        if type(value) is float and value.is_integer() and 0 <= value < 2**53:
            return int(value)
        raise self._unexpected(key, "a whole number from 0 to 2^64-1")

    def optional_number(self, key: str) -> int | None:
        return self.number(key) if key in self.fields else None

    def text(self, key: str) -> str | None:
        value = self.fields.get(key)
        if value is None or isinstance(value, str):
            return value
        raise self._unexpected(key, "a string")

    def flags(self) -> tuple[str, ...]:
        """The names under "Flags". VMA prints bits that it has no name for as a number."""
        value = self.fields.get("Flags", [])
        if isinstance(value, list) and all(isinstance(flag, str | int) for flag in value):
            return tuple(map(str, value))
        raise self._unexpected("Flags", "an array of names")

    def child(self, key: str) -> "Node":
        if key not in self.fields:
            raise self._unexpected(key, "an object")
        return Node(self.fields[key], (*self.steps, key))

    def optional_child(self, key: str) -> "Node":
        """The object under `key`, or an empty one."""
        return Node(self.fields.get(key, {}), (*self.steps, key))

    def array(self, key: str) -> Iterator["Node"]:
        """The objects of the array under `key`, if there is one."""
        items = self.fields.get(key, [])
        if not isinstance(items, list):
            raise self._unexpected(key, "an array")
        return (Node(item, (*self.steps, key, index)) for index, item in enumerate(items))

    def numbered_keys(self, prefix: str, *, only: bool = True) -> list[tuple[int, str]]:
        """Keys such as "Type 3", in order of number. With `only`, any other key is an error."""
        found = []
        for key in self.fields:
            if key.startswith(prefix) and (match := _INDEX.fullmatch(key, len(prefix))):
                found.append((int(match[0]), key))
            elif only:
                raise self.error(f'expected a key such as "{prefix}0"', key)
        return sorted(found)

    def members(self, key: str) -> Iterator[tuple[int, "Node"]]:
        """Objects by id: the keys of an object, or the positions in an array as in VMA 2.0."""
        if isinstance(self.fields.get(key), list):
            return enumerate(self.array(key))
        parent = self.optional_child(key)
        return ((number, parent.child(name)) for number, name in parent.numbered_keys(""))

    def _unexpected(self, key: str, expected: str) -> DumpError:
        found = _describe(self.fields[key]) if key in self.fields else "nothing"
        return self.error(f"expected {expected}, found {found}", key)


def _describe(value: object) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    return shorten(json.dumps(value, ensure_ascii=False), 40)
