"""`pyvma replay`: runs a workload on a device and reports the memory and driver calls it took."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, get_args

from pyvma._cli.device_choice import add_device_choice, open_real, open_simulated
from pyvma._cli.options import Commands, add_json
from pyvma._cli.output import (
    CommandError,
    check_not_input,
    print_json,
    print_table,
    tell,
    write_file,
)
from pyvma._cli.progress import Progress
from pyvma._cli.replayer import Replayer
from pyvma._native import Device
from pyvma._options import DefragmentationAlgorithm
from pyvma._text import TextError, counted, decode, format_bytes, printable, read_text
from pyvma._workload import MAX_BYTES, WorkloadError, operations

_ROOMY_PROFILE = {
    "name": "Simulated GPU with one 1 PiB heap",
    "heaps": [{"size": 1 << 50, "flags": 1}],
    "types": [{"heap": 0, "flags": 1}],
    "max_memory_allocation_count": 2**32 - 1,
}
_SHIFTS = {"": 0, "k": 10, "m": 20, "g": 30}


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "run a workload and show the memory and driver calls that it takes"
    parser = commands.add_parser(
        "replay",
        help=summary,
        description=summary,
        usage="%(prog)s FILE [options]",
        epilog="In a workload, the line 'a ID SIZE ALIGNMENT KIND' allocates and 'f ID' frees. "
        "KIND is b for a buffer or i for an optimal-tiling image.",
    )
    parser.add_argument("file", metavar="FILE", nargs="?", help="a workload; - is standard input")
    add_device_choice(parser, default="the best one", bare="one with a single 1 PiB heap")
    parser.add_argument(
        "--block-size",
        metavar="SIZE",
        type=_size,
        help="the size that blocks grow to, such as 64MiB (default: the allocator's)",
    )
    parser.add_argument(
        "--defragment",
        metavar="ALGORITHM",
        nargs="?",
        const="balanced",
        choices=get_args(DefragmentationAlgorithm),
        help="then defragment what is left: %(choices)s; alone, %(const)s",
    )
    parser.add_argument("--dump", metavar="FILE", type=Path, help="write the final state as a dump")
    add_json(parser)

    def run(arguments: argparse.Namespace) -> int:
        # Checked here because argparse would not say that --simulate took the file for its value.
        if arguments.file is None:
            parser.error("FILE is required, and goes before the options")
        return _run(arguments)

    parser.set_defaults(run=run)


def _size(text: str) -> int:
    match = re.fullmatch("([0-9]{1,20}) ?(?:([kmg])(?:ib)?)?", text.lower())
    size = int(match[1]) << _SHIFTS[match[2] or ""] if match else 0
    if not 0 < size < 1 << 63:
        raise argparse.ArgumentTypeError(
            f"expected a size like 4096, 512KiB, 64MiB or 1GiB, found {text!r}"
        )
    return size


def _run(arguments: argparse.Namespace) -> int:
    file: str = arguments.file
    dump: Path | None = arguments.dump
    check_not_input(dump, file, arguments.simulate)
    try:
        text = _read(file)
        with _open(arguments) as device, Replayer(device, arguments.block_size) as replayer:
            with Progress("Replaying", text.count("\n") + 1) as progress:
                for operation in operations(text):
                    replayer.apply(operation)
                    progress.update(operation.line)
            report = replayer.report()
            if arguments.defragment:
                report["defragmentation"] = replayer.defragment(arguments.defragment)
            if dump:
                write_file(dump, replayer.dump().encode())
    except (TextError, WorkloadError) as error:
        raise CommandError(f"{'standard input' if file == '-' else file}: {error}") from None
    if (dump or arguments.defragment) and not report["end"]["allocation_count"]:
        tell("note: the workload frees everything; to stop part-way, replay only its first lines")
    if arguments.json:
        print_json(report)
    else:
        print_report(report)
    return 0


def _read(file: str) -> str:
    """The text. Only comments can be outside ASCII, so a guess at a code page needs no note."""
    if file != "-":
        return read_text(file, limit=MAX_BYTES).text
    if sys.stdin is None:
        raise TextError("it is closed")
    data = sys.stdin.buffer.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise TextError(f"larger than the limit of {format_bytes(MAX_BYTES)}")
    return decode(data).text


def _open(arguments: argparse.Namespace) -> Device:
    if arguments.simulate is None:
        return open_real(arguments.device)
    if arguments.simulate is True:
        return Device.simulated(_ROOMY_PROFILE)
    return open_simulated(arguments.simulate)


def print_report(report: dict[str, Any]) -> None:
    """Print a report as tables."""
    peak, calls = report["peak"], report["driver_calls"]
    print(printable(report["device"]) + (" (simulated)" if report["is_simulated"] else ""))
    print(f"{counted(report['allocations'], 'allocation')}, {counted(report['frees'], 'free')}")
    rows = [("Peak", *_cells(peak)), ("At the end", *_cells(report["end"]))]
    if defragmentation := report["defragmentation"]:
        rows.append(("Defragmented", *_cells(defragmentation["after"])))
    print_table("Memory", ("", ">Allocations", ">Live", ">Blocks", ">Reserved"), rows)
    print(f"\nPeak reserved / peak live: {peak['block_bytes'] / peak['allocation_bytes']:.3f}")
    used = [heap for heap in report["heaps"] if heap["peak_block_bytes"]]
    if len(used) > 1:  # on a GPU, spilling out of the first heap is what makes a workload slow
        shares = (f"{format_bytes(h['peak_block_bytes'])} in heap {h['index']}" for h in used)
        print(f"Peak reserved by heap: {', '.join(shares)}")
    print(f"Driver calls: {', '.join(f'{count:,} {name}' for name, count in calls.items())}")
    if defragmentation:
        print(
            f"Defragmentation ({defragmentation['algorithm']}): "
            f"moved {counted(defragmentation['allocations_moved'], 'allocation')} "
            f"({format_bytes(defragmentation['bytes_moved'])})"
        )


def _cells(amounts: dict[str, int]) -> tuple[str, ...]:
    return (
        f"{amounts['allocation_count']:,}",
        format_bytes(amounts["allocation_bytes"]),
        f"{amounts['block_count']:,}",
        format_bytes(amounts["block_bytes"]),
    )
