"""Writes a picture as SVG that is safe inside another page: no script, style sheet or id."""

from collections import defaultdict
from collections.abc import Iterator
from html import escape

from pyvma.dump._drawing import PAPER, Box, Curve, Label, Picture


def render_svg(picture: Picture) -> str:
    """The picture as SVG text."""
    width, height = picture.width, picture.height
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" role="img" aria-label="{escape(picture.title)}" '
            'font-family="system-ui, Helvetica, Arial, sans-serif">',
            f'<rect width="{width}" height="{height}" fill="{PAPER}"/>',
            '<g shape-rendering="crispEdges">',
            *_shapes(picture.tracks),
            *_shapes(picture.boxes),
            '</g><g pointer-events="none">',
            *map(_polyline, picture.curves),
            *map(_text, picture.labels),
            "</g></svg>\n",
        ]
    )


def _shapes(boxes: list[Box]) -> Iterator[str]:
    """Boxes without a tip share one path for each colour, which is a third of the size."""
    outlines = defaultdict(list)
    for box in boxes:
        if box.tip is None:
            outlines[box.colour].append(f"M{box.x} {box.y}h{box.width}v{box.height}h-{box.width}z")
        else:
            yield (
                f'<rect x="{box.x}" y="{box.y}" width="{box.width}" height="{box.height}" '
                f'fill="{box.colour}"><title>{escape(box.tip)}</title></rect>'
            )
    for colour, parts in outlines.items():
        yield f'<path fill="{colour}" d="{"".join(parts)}"/>'


def _polyline(curve: Curve) -> str:
    points = " ".join(f"{x},{y}" for x, y in curve.points)
    return (
        f'<polyline fill="none" stroke="{curve.colour}" stroke-width="2" '
        f'stroke-linejoin="round" points="{points}"/>'
    )


def _text(label: Label) -> str:
    weight = ' font-weight="600"' if label.bold else ""
    anchor = ' text-anchor="end"' if label.ends else ""
    return (
        f'<text x="{label.x}" y="{label.y}" font-size="{label.size}" fill="{label.colour}"'
        f"{weight}{anchor}>{escape(label.text)}</text>"
    )
