"""Chooses a picture's format by the name of its file."""

from collections.abc import Callable
from pathlib import Path

from pyvma._cli.output import CommandError
from pyvma.dump._drawing import Picture
from pyvma.dump._svg import render_svg


def picture_renderer(output: Path, suffixes: str = ".svg or .png") -> Callable[[Picture], bytes]:
    """What turns a picture into the file's bytes. `suffixes` are all that the command takes."""
    match output.suffix.lower():
        case ".svg":
            return lambda picture: render_svg(picture).encode()
        case ".png":
            try:
                from pyvma.dump._png import render_png
            except ImportError:
                raise CommandError(
                    "PNG output needs Pillow: pip install pillow, or write .svg"
                ) from None
            return render_png
    raise CommandError(f"cannot tell the format of {output}: end its name in {suffixes}")
