"""Options that several subcommands take, and the reading of the files that they name."""

import argparse
import sys
from typing import Any, TypeAlias

from pyvma._cli.output import CommandError, tell
from pyvma._decoding import TextError, read_file, read_stream
from pyvma.dump import Dump, DumpError
from pyvma.dump._json import MAX_BYTES
from pyvma.dump._read import decode_dump

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


STANDARD_INPUT = "-"
DUMP_HELP = "JSON from pyvma, VMA 2 or VMA 3; - is standard input"


def add_encoding(parser: argparse.ArgumentParser) -> None:
    """Add `--encoding`."""
    parser.add_argument(
        "--encoding",
        metavar="NAME",
        type=_encoding,
        help="the code page of input that is not Unicode, such as cp1251",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add `--json`."""
    parser.add_argument("--json", action="store_true", help="print JSON, with exact sizes")


def whole_number(text: str) -> int:
    """An argument type for 0, 1, 2 and so on."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, found {text!r}")
    return int(text)


def _encoding(name: str) -> str:
    try:
        " ".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"unknown text encoding {name!r}") from None
    return name


def input_name(file: str) -> str:
    """What messages call an input."""
    return "standard input" if file == STANDARD_INPUT else file


def read_input(file: str, limit: int) -> bytearray:
    """The bytes of a file or of standard input."""
    if file != STANDARD_INPUT:
        return read_file(file, limit)
    if sys.stdin is None:
        raise TextError("it is closed")
    return read_stream(sys.stdin.buffer, limit)


def read_dump(file: str, encoding: str | None) -> Dump:
    """Load a dump, and pass on to the user what the reader noted."""
    try:
        dump = decode_dump(read_input(file, MAX_BYTES), encoding)
    except (TextError, DumpError) as error:
        raise CommandError(f"{input_name(file)}: {error}") from None
    for note in dump.notes:
        tell(f"note: {input_name(file)}: {note}")
    return dump
