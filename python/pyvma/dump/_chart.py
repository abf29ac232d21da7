"""Composes a chart of bytes over time, for any number of named series."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count, cycle, groupby

from pyvma._text import format_bytes, shorten
from pyvma.dump._colours import BLUE, GREEN, ORANGE, PURPLE, RED
from pyvma.dump._drawing import FREE, INK, MARGIN, MUTED, Box, Curve, Label, Picture, byte_ticks

_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, MUTED)
_LEFT, _RIGHT, _PLOT_HEIGHT = MARGIN + 60, MARGIN + 20, 320


def compose_chart(
    title: str,
    series: Mapping[str, Sequence[float]],
    *,
    subtitle: str = "",
    steps: int | None = None,
    unit: str = "allocations and frees",
    width: int = 1000,
) -> Picture:
    """Lay out series of bytes, each spread evenly over `steps` units (default: one a value).

    Where several values share a pixel the highest is drawn, so that no peak is lost.
    """
    picture = Picture(shorten(title, 200), width, height=10)
    picture.line(title, 18, INK, bold=True)
    if subtitle:
        picture.line(subtitle, 13)
    picture.height += 4
    picture.legend(zip(series, cycle(_COLOURS)))
    span, bottom = width - _LEFT - _RIGHT, picture.height + 20 + _PLOT_HEIGHT
    highest = int(max((max(values, default=0) for values in series.values()), default=0))
    interval = byte_ticks(highest, 8).step
    top = max(1, -(-highest // interval)) * interval

    def y_of(size: float) -> int:
        return bottom - round(_PLOT_HEIGHT * size / top)

    for size in range(0, top + 1, interval):
        picture.tracks.append(Box(_LEFT, y_of(size), span, 1, FREE if size else MUTED))
        picture.labels.append(Label(_LEFT - 8, y_of(size) + 4, format_bytes(size), 11, ends=True))
    steps = steps or max(map(len, series.values()), default=0) or 1
    for step in _count_ticks(steps, span // 100):
        x, text = _LEFT + span * step // steps, f"{step:,}"
        picture.tracks.append(Box(x, bottom + 1, 1, 5, MUTED))
        picture.labels.append(Label(x - 3 * len(text), bottom + 19, text, 11))
    picture.labels.append(Label(_LEFT + span, bottom + 37, unit, ends=True))
    for values, colour in zip(series.values(), cycle(_COLOURS)):
        if values:
            points = _staircase([y_of(peak) for peak in _peaks(values, span)])
            picture.curves.append(Curve(list(points), colour))
    picture.height = bottom + 30 + MARGIN
    return picture


def _peaks(values: Sequence[float], columns: int) -> Iterator[float]:
    """The highest of the values that fall in each column."""
    for column in range(columns):
        first, end = (at * len(values) // columns for at in (column, column + 1))
        yield max(values[first : max(end, first + 1)])


def _staircase(heights: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The two ends of each level stretch."""
    x = _LEFT
    for y, columns in groupby(heights):
        yield x, y
        x += len(list(columns))
        yield x, y


def _count_ticks(total: int, most: int) -> range:
    """From 0 up to `total` in at most `most` steps of 1, 2 or 5 times a power of ten."""
    intervals = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return range(0, total + 1, next(step for step in intervals if step * max(most, 1) >= total))
