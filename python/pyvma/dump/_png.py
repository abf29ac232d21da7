"""Writes a picture as PNG. The only module that imports Pillow."""

import io
from contextlib import suppress

from PIL import Image, ImageDraw, ImageFont

from pyvma.dump._drawing import PAPER, Picture

_DENSITY = 2  # device pixels for each pixel of the picture, to keep text sharp
_REGULAR = ("LiberationSans-Regular.ttf", "arial.ttf", "Arial.ttf", "DejaVuSans.ttf")
_BOLD = ("LiberationSans-Bold.ttf", "arialbd.ttf", "Arial Bold.ttf", "DejaVuSans-Bold.ttf")


def render_png(picture: Picture) -> bytes:
    """The picture as the bytes of a PNG file."""
    image = Image.new("RGB", (picture.width * _DENSITY, picture.height * _DENSITY), PAPER)
    draw = ImageDraw.Draw(image)
    for box in (*picture.tracks, *picture.boxes):
        x, y = box.x * _DENSITY, box.y * _DENSITY
        corners = (x, y, x + box.width * _DENSITY - 1, y + box.height * _DENSITY - 1)
        draw.rectangle(corners, fill=box.colour)
    for curve in picture.curves:
        points = [(x * _DENSITY, y * _DENSITY) for x, y in curve.points]
        draw.line(points, fill=curve.colour, width=2 * _DENSITY, joint="curve")
    styles = {(label.size, label.bold) for label in picture.labels}
    fonts = {(size, bold): _font(size * _DENSITY, bold) for size, bold in styles}
    for label in picture.labels:
        draw.text(
            (label.x * _DENSITY, label.y * _DENSITY),
            label.text,
            fill=label.colour,
            font=fonts[label.size, label.bold],
            anchor="rs" if label.ends else "ls",
        )
    file = io.BytesIO()
    image.save(file, "PNG")
    return file.getvalue()


def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """A system font where there is one: Pillow's own covers little beyond ASCII."""
    for name in _BOLD if bold else _REGULAR:
        with suppress(OSError):
            return ImageFont.truetype(name, size)
    return ImageFont.load_default(size)
