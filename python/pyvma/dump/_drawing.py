"""A picture as boxes, curves and labels, which SVG and PNG then draw alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from pyvma._text import display_width, shorten

PAPER, INK, MUTED, FREE = "#ffffff", "#1b2230", "#5c6678", "#e4e8ef"
MARGIN = 20


@dataclass(frozen=True, slots=True)
class Box:
    """A filled rectangle, with text to show on hover."""

    x: int
    y: int
    width: int
    height: int
    colour: str
    tip: str | None = None


@dataclass(frozen=True, slots=True)
class Label:
    """Printable text whose baseline starts, or with `ends` ends, at (x, y)."""

    x: int
    y: int
    text: str
    size: int = 12
    colour: str = MUTED
    bold: bool = False
    ends: bool = False


@dataclass(frozen=True, slots=True)
class Curve:
    """A line two pixels wide through some points."""

    points: Sequence[tuple[int, int]]
    colour: str


@dataclass
class Picture:
    """Drawn in this order: `tracks`, `boxes`, `curves`, `labels`. Boxes do not overlap."""

    title: str
    width: int
    height: int = 0
    tracks: list[Box] = field(default_factory=list)
    boxes: list[Box] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)

    def line(self, text: str, size: int = 12, colour: str = MUTED, *, bold: bool = False) -> None:
        """Add a line of text at the bottom."""
        self.height += size + 6
        text = fit(text, self.width - 2 * MARGIN, size)
        self.labels.append(Label(MARGIN, self.height, text, size, colour, bold))

    def legend(self, entries: Iterable[tuple[str, str]]) -> None:
        """Add swatches at the bottom, each a text and a colour, on as many lines as they need."""
        x = self.width
        for text, colour in entries:
            text = fit(text, self.width // 2, 12)
            width = 36 + 7 * display_width(text)
            if x + width > self.width:
                x, self.height = MARGIN, self.height + 20
            self.boxes.append(Box(x, self.height - 10, 11, 11, colour))
            self.labels.append(Label(x + 16, self.height, text, colour=INK))
            x += width


def fit(text: str, pixels: int, size: int) -> str:
    """Shorten by a generous average glyph width, since the viewer chooses the font."""
    return shorten(text, int(pixels / (size * 0.62)))


def byte_ticks(size: int, most: int) -> range:
    """From 0 up to `size` in at most `most` steps of a power of two, which print as round sizes."""
    return range(0, size + 1, 1 << (max(size - 1, 0) // most).bit_length())
