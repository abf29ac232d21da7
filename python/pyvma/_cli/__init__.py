"""The `pyvma` command.

A subcommand is a module with `register(commands)`, which adds its parser and sets `run` on it:
a function from the parsed arguments to the exit status. Whatever `run` raises of `CommandError`,
`VmaError`, `ValueError`, `OSError` and `MemoryError` reaches the user as one line.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import NoReturn

from pyvma._cli import check, devices, diff, inspect, replay, view
from pyvma._cli.output import CommandError, tell
from pyvma._errors import VmaError

_COMMANDS = (devices, replay, inspect, diff, view, check)

_FAILED, _BAD_USAGE = 1, 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell(f"error: {message} (see '{self.prog} --help')")
        raise SystemExit(_BAD_USAGE)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_unwritable_output()
        return _PIPE_CLOSED
    except OSError as error:
        place = "" if error.filename is None else f"{error.filename}: "
        tell(f"error: {place}{error.strerror or error}")
        _drop_unwritable_output()
        return _FAILED
    except (CommandError, VmaError, ValueError, MemoryError) as error:
        tell(f"error: {str(error) or 'the host is out of memory'}")
        return _FAILED
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog="pyvma", description="Tools for Vulkan device memory.")
    parser.add_argument("--version", action="version", version=f"pyvma {_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    try:
        arguments = parser.parse_args(argv)
        return int(arguments.run(arguments))
    except SystemExit as stop:  # argparse leaves this way after --help, too
        return int(stop.code or 0)


def _version() -> str:
    try:
        return metadata.version("pyvma-rs")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _drop_unwritable_output() -> None:
    """Otherwise Python tries to write it again at exit, and prints a complaint."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), sys.stdout.fileno())
