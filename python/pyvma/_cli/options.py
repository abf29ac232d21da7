"""Options that several subcommands take, and the reading of a dump that they name."""

import argparse
from pathlib import Path
from typing import Any, TypeAlias

from pyvma._cli.output import tell
from pyvma.dump import Dump, load_dump

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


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


def read_dump(path: Path, encoding: str | None) -> Dump:
    """Load a dump, and pass on to the user what the reader noted."""
    dump = load_dump(path, encoding=encoding)
    for note in dump.notes:
        tell(f"note: {path}: {note}")
    return dump
