"""How subcommands speak: messages, tables, JSON, and files that appear whole or not at all."""

import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from pyvma._text import display_width, printable


class CommandError(Exception):
    """A failure that the user can mend. The message is shown with no traceback."""


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(f"pyvma: {printable(message)}", file=sys.stderr)


def print_json(document: object) -> None:
    """Print JSON in pure ASCII, so that no name can reach the terminal as a control code."""
    print(json.dumps(document, indent=2))


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a blank line, a title and aligned rows. A column named `>Size` aligns right."""
    lines = [[column.removeprefix(">") for column in columns]]
    lines += [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(display_width, cells)) for cells in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        cells = []
        for column, width, cell in zip(columns, widths, line, strict=True):
            padding = " " * (width - display_width(cell))
            cells.append(padding + cell if column.startswith(">") else cell + padding)
        print(f"  {'  '.join(cells)}".rstrip())


def check_not_input(output: Path | None, *inputs: object) -> None:
    """Refuse to write over a file that the command reads. An input that is no path is ignored."""
    if output is None or not output.is_file():
        return
    for name in inputs:
        if isinstance(name, str) and os.path.exists(name) and output.samefile(name):
            raise CommandError(f"{output} is an input; choose another name for the output")


def write_file(path: Path, data: bytes) -> None:
    """Write a file under another name and then rename it, so a failure spares the old one."""
    try:
        if path.exists() and not path.is_file():  # a pipe or device must not be replaced
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None


def _replace(target: Path, data: bytes) -> None:
    # Not tempfile, whose files only their owner may read.
    draft = target.with_name(f".pyvma-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
