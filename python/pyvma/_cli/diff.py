"""`pyvma diff`: what grew and shrank between two dumps, which is how a leak is found."""

import argparse
from typing import Any

from pyvma._cli.options import (
    STANDARD_INPUT,
    Commands,
    add_encoding,
    add_json,
    read_dump,
    whole_number,
)
from pyvma._cli.output import CommandError, print_json, print_table
from pyvma._text import counted, format_bytes, shorten
from pyvma.dump._changes import build_changes

_DEFAULT_TOP = 20
_COLUMNS = (">Change", ">Before", ">After", ">Count", ">Before", ">After")


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "show what grew between two dumps, by name and kind"
    parser = commands.add_parser("diff", help=summary, description=summary)
    parser.add_argument("before", metavar="BEFORE", help="the earlier dump; - is standard input")
    parser.add_argument("after", metavar="AFTER", help="the later dump; - is standard input")
    parser.add_argument(
        "--top",
        metavar="N",
        type=whole_number,
        help=f"list the N names that grew most and the N that shrank most "
        f"(default: {_DEFAULT_TOP}; all with --json)",
    )
    add_json(parser)
    add_encoding(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    if arguments.before == arguments.after == STANDARD_INPUT:
        raise CommandError("only one of the two dumps can be standard input")
    before = read_dump(arguments.before, arguments.encoding)
    after = read_dump(arguments.after, arguments.encoding)
    changes = build_changes(before, after)
    if not arguments.json:
        print_changes(changes, _DEFAULT_TOP if arguments.top is None else arguments.top)
        return 0
    if arguments.top is not None and changes["names"]:
        grew, shrank = _split(changes["names"])
        changes["names"] = grew[: arguments.top] + shrank[: arguments.top][::-1]
    print_json(changes)
    return 0


def print_changes(changes: dict[str, Any], top: int) -> None:
    """Print changes as tables."""
    total = changes["total"]["change"]
    for label, noun in (("Allocations", "allocation"), ("Blocks", "block")):
        size, count = total[f"{noun}_bytes"], total[f"{noun}_count"]
        print(f"{label}: {_signed_count(count)} ({_signed_bytes(size)})")
    heaps = [entry for entry in changes["heaps"] if _growth(entry) != (0, 0)]
    if heaps:
        print_table("By heap", (*_COLUMNS, "Heap"), [(*_cells(e), str(e["index"])) for e in heaps])
    if changes["names"] is None:
        print("\nNames and kinds are compared only when both dumps are detailed.")
        return
    if not changes["names"]:
        print("\nNo name or kind changed in count or size.")
    if kinds := changes["kinds"]:
        print_table("By kind", (*_COLUMNS, "Kind"), [(*_cells(e), e["kind"]) for e in kinds])
    for title, entries in zip(("Grew", "Shrank"), _split(changes["names"]), strict=True):
        if entries:
            rows = [(*_cells(entry), entry["kind"], _name(entry)) for entry in entries[:top]]
            print_table(title, (*_COLUMNS, "Kind", "Name"), rows)
        if rest := entries[top:]:
            size = _signed_bytes(sum(_growth(entry)[0] for entry in rest))
            print(f"  and {counted(len(rest), 'more name')} ({size}); --top lists more")


def _split(names: list[Any]) -> tuple[list[Any], list[Any]]:
    """What grew and what shrank, each with its largest change first."""
    grew = [entry for entry in names if _growth(entry) > (0, 0)]
    return grew, names[len(grew) :][::-1]


def _growth(entry: dict[str, Any]) -> tuple[int, int]:
    return entry["change"]["allocation_bytes"], entry["change"]["allocation_count"]


def _name(entry: dict[str, Any]) -> str:
    return "(unnamed)" if entry["name"] is None else shorten(entry["name"], 60)


def _cells(entry: dict[str, Any]) -> tuple[str, ...]:
    size, count = _growth(entry)
    sides = entry["before"], entry["after"]
    return (
        _signed_bytes(size),
        *(format_bytes(side["allocation_bytes"]) for side in sides),
        _signed_count(count),
        *(f"{side['allocation_count']:,}" for side in sides),
    )


def _signed_bytes(size: int) -> str:
    return f"{'+' if size > 0 else ''}{format_bytes(size)}"


def _signed_count(count: int) -> str:
    return f"{count:+,}" if count else "0"
