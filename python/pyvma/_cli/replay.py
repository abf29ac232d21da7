"""`pyvma replay`: runs a workload on a device and reports the memory and driver calls it took."""

import argparse
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pyvma._cli.device_choice import add_device_choice, open_real, open_simulated, profile_file
from pyvma._cli.options import Commands, add_json, input_name, read_input
from pyvma._cli.output import (
    CommandError,
    check_not_input,
    print_json,
    print_table,
    tell,
    write_file,
)
from pyvma._cli.pictures import picture_renderer
from pyvma._cli.progress import Progress
from pyvma._cli.replayer import FRAMES_IN_FLIGHT, BufferReplayer, Replayer
from pyvma._decoding import TextError
from pyvma._native import Device
from pyvma._options import DefragmentationAlgorithm
from pyvma._text import counted, format_bytes, printable
from pyvma._workload import MAX_BYTES, NewFrame, WorkloadError, operations, workload_text
from pyvma.dump._chart import compose_chart
from pyvma.dump._drawing import Picture

_ROOMY_PROFILE = {
    "name": "Simulated GPU with one 1 PiB heap",
    "heaps": [{"size": 1 << 50, "flags": 1}],
    # One for each ACCESS.
    "types": [{"heap": 0, "flags": 1}, {"heap": 0, "flags": 6}, {"heap": 0, "flags": 14}],
    "max_memory_allocation_count": 2**32 - 1,
    "buffer_alignment": 1,  # the workload has its own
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
        epilog="In a workload, the line 'a ID SIZE ALIGNMENT KIND [ACCESS]' allocates, 'f ID' "
        "frees and 'n' starts a frame. KIND is b for a buffer or i for an optimal-tiling image. "
        "ACCESS is d for the device alone (the default), u for upload or r for readback.",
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
        "--policy",
        choices=("memory", "fewest_calls"),
        default="memory",
        help="what the allocator saves as it grows (default: %(default)s)",
    )
    moves = parser.add_mutually_exclusive_group()
    moves.add_argument(
        "--compact",
        action="store_true",
        help="call compact() in every frame, and compare with a run that does not",
    )
    moves.add_argument(
        "--defragment",
        metavar="ALGORITHM",
        nargs="?",
        const="balanced",
        choices=get_args(DefragmentationAlgorithm),
        help="then defragment what is left: %(choices)s; alone, %(const)s",
    )
    parser.add_argument("--dump", metavar="FILE", type=Path, help="write the final state as a dump")
    parser.add_argument(
        "--chart",
        metavar="FILE",
        type=Path,
        help="draw reserved and live bytes over time, as chart.svg or chart.png",
    )
    # Short for --chart, which --compact would make ambiguous.
    parser.add_argument("--c", dest="chart", type=Path, help=argparse.SUPPRESS)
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
    chart: Path | None = arguments.chart
    render = picture_renderer(chart) if chart else None  # before the replay, which can be long
    for output in (dump, chart):
        check_not_input(output, file, profile_file(arguments.simulate))
    if dump and chart and os.path.realpath(dump) == os.path.realpath(chart):
        raise CommandError(f"--dump and --chart both name {chart}")
    settings: dict[str, Any] = {
        "keeps_history": chart is not None,
        "preferred_block_size": arguments.block_size,
        "policy": arguments.policy,
    }
    try:
        text = workload_text(read_input(file, MAX_BYTES))
        plain = _without_compaction(arguments, text, settings) if arguments.compact else None
        make = partial(BufferReplayer, compacts=True) if plain else Replayer
        with _open(arguments) as device, make(device, **settings) as replayer:
            _replay(replayer, text, "Replaying")
            report = replayer.report()
            if plain and isinstance(replayer, BufferReplayer):
                report["compaction"] = {"without": plain.outcome, "with": replayer.outcome()}
            if arguments.defragment:
                report["defragmentation"] = replayer.defragment(arguments.defragment)
            if dump:
                write_file(dump, replayer.dump().encode())
    except (TextError, WorkloadError) as error:
        raise CommandError(f"{input_name(file)}: {error}") from None
    if chart and render and replayer.history:
        name = os.path.basename(input_name(file))
        write_file(chart, render(chart_of(name, report, replayer.history, plain and plain.history)))
    if (dump or arguments.defragment) and not report["end"]["allocation_count"]:
        tell("note: the workload frees everything; to stop part-way, replay only its first lines")
    if arguments.json:
        print_json(report)
    else:
        print_report(report)
    return 0


def _replay(replayer: Replayer, text: str, label: str) -> None:
    with Progress(label, text.count("\n") + 1) as progress:
        for operation in operations(text):
            replayer.apply(operation)
            progress.update(operation.line)


class _Baseline(NamedTuple):
    outcome: dict[str, Any]
    history: Sequence[Sequence[float]] | None


def _without_compaction(
    arguments: argparse.Namespace, text: str, settings: dict[str, Any]
) -> _Baseline:
    """A run of buffers too, so that compaction is the only difference."""
    if not any(isinstance(operation, NewFrame) for operation in operations(text)):
        raise WorkloadError(
            "no frames, and --compact works once a frame; set allocator.frame_index while "
            "recording, add 'n' lines, or use --defragment"
        )
    with _open(arguments) as device, BufferReplayer(device, compacts=False, **settings) as replayer:
        _replay(replayer, text, "Replaying without compaction")
        return _Baseline(replayer.outcome(), replayer.history)


def _open(arguments: argparse.Namespace) -> Device:
    if arguments.simulate is None:
        return open_real(arguments.device)
    if arguments.simulate is True:
        return Device.simulated(_ROOMY_PROFILE)
    return open_simulated(arguments.simulate)


def chart_of(
    name: str,
    report: dict[str, Any],
    history: Sequence[Sequence[float]],
    uncompacted: Sequence[Sequence[float]] | None = None,
) -> Picture:
    """The chart of a replay, from the replayer's report and history."""
    series = dict(zip(("Reserved", "Live"), history, strict=True))
    if uncompacted:
        series["Reserved without compaction"] = uncompacted[0]
    return compose_chart(
        f"{name} on {report['device']}",
        series,
        subtitle=f"Reserved over live: {_ratio(report['peak'])} at the peaks, "
        f"{_ratio(report['over_time'])} over time",
    )


def print_report(report: dict[str, Any]) -> None:
    """Print a report as tables."""
    peak, calls = report["peak"], report["driver_calls"]
    print(printable(report["device"]) + (" (simulated)" if report["is_simulated"] else ""))
    nouns = ("allocation", "free", "frame") if report["frames"] else ("allocation", "free")
    print(", ".join(counted(report[f"{noun}s"], noun) for noun in nouns))
    rows = [("Peak", *_cells(peak)), ("At the end", *_cells(report["end"]))]
    if defragmentation := report["defragmentation"]:
        rows.append(("Defragmented", *_cells(defragmentation["after"])))
    print_table("Memory", ("", ">Allocations", ">Live", ">Blocks", ">Reserved"), rows)
    print(f"\nPeak reserved / peak live: {_ratio(peak)}")
    print(f"Reserved / live over time: {_ratio(report['over_time'])}")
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
    if compaction := report.get("compaction"):
        without, with_ = _compared(compaction["without"]), _compared(compaction["with"])
        print_table(
            f"Compaction in every frame, with {FRAMES_IN_FLIGHT} in flight",
            ("", ">Without", ">With"),
            [(label, without[label], with_[label]) for label in without],
        )


def _compared(outcome: dict[str, Any]) -> dict[str, str]:
    return {
        "Reserved / live by frame": _ratio(outcome["by_frame"]),
        "Peak reserved": format_bytes(outcome["peak"]["block_bytes"]),
        **{f"{name} calls": f"{count:,}" for name, count in outcome["driver_calls"].items()},
        "Moves": f"{outcome['allocations_moved']:,}",
        "Bytes moved": format_bytes(outcome["bytes_moved"]),
    }


def _ratio(amounts: dict[str, int]) -> str:
    if not amounts["allocation_bytes"]:  # nothing lasts until the end of a frame
        return "-"
    return f"{amounts['block_bytes'] / amounts['allocation_bytes']:.3f}"


def _cells(amounts: dict[str, int]) -> tuple[str, ...]:
    return (
        f"{amounts['allocation_count']:,}",
        format_bytes(amounts["allocation_bytes"]),
        f"{amounts['block_count']:,}",
        format_bytes(amounts["block_bytes"]),
    )
