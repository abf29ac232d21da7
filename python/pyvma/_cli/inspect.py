"""`pyvma inspect`: use against budget, fragmentation and the largest allocations of a dump."""

import argparse
from typing import Any

from pyvma._cli.options import DUMP_HELP, Commands, add_encoding, add_json, read_dump, whole_number
from pyvma._cli.output import print_json, print_table
from pyvma._text import counted, format_bytes, shorten
from pyvma.dump import Dump
from pyvma.dump._labels import BRIEF, dump_title, flag_list, heap_line, pool_title, totals_line
from pyvma.dump._report import build_report

_AMOUNTS = (">Blocks", ">Size", ">Allocations", ">Allocated")


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "show a dump's use of its budget, its fragmentation and its largest allocations"
    parser = commands.add_parser("inspect", help=summary, description=summary)
    parser.add_argument("dump", metavar="DUMP", help=DUMP_HELP)
    parser.add_argument(
        "--top",
        metavar="N",
        type=whole_number,
        default=10,
        help="list the N largest names and allocations (default: %(default)s)",
    )
    add_json(parser)
    add_encoding(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    dump = read_dump(arguments.dump, arguments.encoding)
    report = build_report(dump, arguments.top)
    if arguments.json:
        print_json(report)
    else:
        print_report(dump, report)
    return 0


def print_report(dump: Dump, report: dict[str, Any]) -> None:
    """Print a report as tables."""
    print(f"{dump_title(dump)} ({dump.format} dump)")
    print(totals_line(dump.statistics))
    if not dump.is_virtual:
        _print_heaps(dump, report)
        _print_breakdown(report)
        _print_arenas(dump)
    if not dump.is_detailed:
        print(f"\n{BRIEF}")
        return
    _print_pools(dump, report)
    _print_names(report)
    _print_largest(dump, report)
    if not dump.is_virtual:
        blocks = report["total"]["releasable_blocks"]
        print(f"\nDefragmentation could release {counted(blocks, 'block')} at best.")


def _print_heaps(dump: Dump, report: dict[str, Any]) -> None:
    rows = [
        (
            str(heap.index),
            heap_line(heap),
            _percent(entry["budget_share"]),
            *_amounts(entry),
            _percent(entry["fragmentation"]),
            flag_list(heap.flags),
        )
        for heap, entry in zip(dump.heaps, report["heaps"], strict=True)
    ]
    print_table("Heaps", ("Heap", "Use", ">Share", *_AMOUNTS, ">Fragmented", "Flags"), rows)


def _print_breakdown(report: dict[str, Any]) -> None:
    rows = []
    for heap in report["heaps"]:
        if heap["breakdown"] and heap["block_bytes"]:
            sizes = list(heap["breakdown"].values())
            gaps = max(0, heap["block_bytes"] - sum(sizes))
            rows.append((str(heap["index"]), *map(format_bytes, [*sizes, gaps])))
    if rows:
        columns = ("Heap", ">Live", ">Retired", ">Staging", ">Empty blocks", ">Gaps")
        print_table("What the blocks hold", columns, rows)


def _print_arenas(dump: Dump) -> None:
    rows = [
        (
            format_bytes(arena.slice_bytes),
            f"{arena.slice_count:,}",
            format_bytes(arena.buffer_bytes),
            f"{arena.buffer_count:,}",
            shorten(arena.name or "(unnamed)", 60) + " (per-frame)" * arena.per_frame,
        )
        for arena in dump.arenas
    ]
    if rows:
        print_table("Arenas", (">In use", ">Slices", ">Size", ">Buffers", "Name"), rows)


def _print_pools(dump: Dump, report: dict[str, Any]) -> None:
    rows = [
        (
            pool_title(dump, pool),
            _percent(entry["budget_share"]),
            *_amounts(entry),
            format_bytes(entry["largest_unused_range"]),
            _percent(entry["fragmentation"]),
            f"{entry['releasable_blocks']:,}",
        )
        for pool, entry in zip(dump.pools, report["pools"], strict=True)
        if pool.statistics.block_count or pool.id is not None
    ]
    if rows:
        columns = ("Pool", ">Of budget", *_AMOUNTS, ">Largest gap", ">Fragmented", ">Releasable")
        print_table("Pools", columns, rows)


def _print_names(report: dict[str, Any]) -> None:
    total = report["total"]["allocation_bytes"]
    rows = [
        (
            format_bytes(entry["allocation_bytes"]),
            _percent(entry["allocation_bytes"] / total if total else None),
            f"{entry['allocation_count']:,}",
            shorten(entry["name"] or "(unnamed)", 60),
        )
        for entry in report["names"]
    ]
    if any(entry["name"] for entry in report["names"]):
        print_table("Largest totals by name", (">Size", ">Share", ">Allocations", "Name"), rows)


def _print_largest(dump: Dump, report: dict[str, Any]) -> None:
    rows = [
        (
            format_bytes(entry["size"]),
            entry["kind"],
            pool_title(dump, dump.pools[entry["pool"]]),
            "dedicated"
            if entry["block"] is None
            else f"block {entry['block']} at {entry['offset']:,}",
            shorten(entry["name"] or "", 60),
        )
        for entry in report["largest_allocations"]
    ]
    if rows:
        print_table("Largest allocations", (">Size", "Kind", "Pool", "Place", "Name"), rows)


def _amounts(entry: dict[str, Any]) -> tuple[str, ...]:
    return (
        f"{entry['block_count']:,}",
        format_bytes(entry["block_bytes"]),
        f"{entry['allocation_count']:,}",
        format_bytes(entry["allocation_bytes"]),
    )


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
