"""`pyvma view`: draws a dump as an interactive page or as a picture."""

import argparse
from collections.abc import Callable
from pathlib import Path

from pyvma._cli.options import (
    DUMP_HELP,
    STANDARD_INPUT,
    Commands,
    add_encoding,
    input_name,
    read_dump,
)
from pyvma._cli.output import CommandError, tell, write_file
from pyvma._cli.pictures import picture_renderer
from pyvma.dump import Dump
from pyvma.dump._colours import SCHEMES
from pyvma.dump._page import render_page
from pyvma.dump._picture import compose


def register(commands: Commands) -> None:
    """Add the subcommand."""
    summary = "draw a dump as a memory map"
    parser = commands.add_parser("view", help=summary, description=summary)
    parser.add_argument("dump", metavar="DUMP", help=DUMP_HELP)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        type=Path,
        required=True,
        help="map.html for an interactive page; map.svg or map.png for a picture",
    )
    parser.add_argument(
        "--colour",
        choices=SCHEMES,
        default="kind",
        help="colour by kind (buffer, image; the default) or usage (attachment, texture, vertex)",
    )
    add_encoding(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    output: Path = arguments.output
    render = _renderer(output, arguments.colour)  # before the dump is read, which can be slow
    if arguments.dump != STANDARD_INPUT and output.exists() and output.samefile(arguments.dump):
        raise CommandError(f"{output} is the dump itself; choose another name for the map")
    dump = read_dump(arguments.dump, arguments.encoding)
    if not dump.is_detailed:
        name = input_name(arguments.dump)
        tell(f"note: {name}: a brief dump has no blocks, so the map shows only totals")
    write_file(output, render(dump))
    return 0


def _renderer(output: Path, colour: str) -> Callable[[Dump], bytes]:
    if output.suffix.lower() in (".html", ".htm"):
        return lambda dump: render_page(dump, colour).encode()
    render = picture_renderer(output, ".html, .svg or .png")
    return lambda dump: render(compose(dump, colour=colour))
