"""Composes the still memory map.

A picture's size is bounded whatever the dump holds: allocations too narrow to tell apart merge
into shaded cells, and rows beyond a limit are counted but not drawn.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from pyvma._text import counted, format_bytes, shorten
from pyvma.dump._colours import Scheme, scheme_named
from pyvma.dump._drawing import FREE, INK, MARGIN, MUTED, Box, Label, Picture, byte_ticks, fit
from pyvma.dump._labels import (
    BRIEF,
    KIND_LABELS,
    dump_title,
    heap_line,
    heap_use,
    prefix_line,
    shared_prefix,
    totals_line,
)
from pyvma.dump._layout import Row, Section, lay_out
from pyvma.dump._model import Contents

_ALERT, _RULE = "#cf3434", "#c5ccd8"
_GUTTER, _RIGHT_GUTTER = 84, 116
_MAX_HEAPS = 16  # Vulkan's own limit
_NAMED_WIDTH = 56  # a box of this many pixels has room for a name


@dataclass(frozen=True)
class Format:
    """How large a picture may get. `cell` is the width in pixels of merged allocations."""

    width: int
    max_pools: int
    max_rows: int
    cell: int


FULL = Format(width=1200, max_pools=64, max_rows=512, cell=1)
NOTEBOOK = Format(width=900, max_pools=8, max_rows=24, cell=2)


@dataclass(frozen=True)
class _Style:
    """How one picture draws its rows. `prefix` is what its labels leave out."""

    cell: int
    scheme: Scheme
    prefix: str


def compose(dump: Contents, form: Format = FULL, colour: str = "kind") -> Picture:
    """Lay out the picture of a dump."""
    prefix = shared_prefix(item.name for item in dump.allocations())
    style = _Style(form.cell, scheme_named(colour), prefix)
    picture = Picture(f"Memory map: {dump_title(dump)}", form.width, height=10)
    picture.line(dump_title(dump), 18, INK, bold=True)
    sections = lay_out(dump)
    if not (dump.is_virtual and sections):  # its one section gives the same totals
        picture.line(totals_line(dump.statistics), 13)
    for note in dump.notes:
        picture.line(f"Note: {note}", 11)
    if not dump.is_virtual:
        _add_heaps(picture, dump)
    picture.height += 8
    if sections:
        _add_legend(picture, dump, style)
    else:
        picture.line("No memory is allocated." if dump.is_detailed else BRIEF)

    shown = sections[: form.max_pools]
    limit = _rows_per_section(shown, form.max_rows)
    for section in shown:
        _add_section(picture, section, limit, style, is_virtual=dump.is_virtual)
    if hidden := len(sections) - len(shown):
        picture.height += 8
        picture.line(f"{counted(hidden, 'more pool')} not drawn; the HTML page shows everything.")
    picture.height += MARGIN
    return picture


def _add_heaps(picture: Picture, dump: Contents) -> None:
    picture.height += 8
    left, width = MARGIN + _GUTTER, 240
    for heap in dump.heaps[:_MAX_HEAPS]:
        picture.line(f"Heap {heap.index}")
        y = picture.height
        usage, limit = heap_use(heap)
        picture.tracks.append(Box(left, y - 8, width, 8, FREE))
        if usage and limit is not None:
            filled = width if usage >= limit else max(1, width * usage // limit)
            picture.boxes.append(Box(left, y - 8, filled, 8, _ALERT if usage > limit else MUTED))
        local = ", device-local" if "DEVICE_LOCAL" in heap.flags else ""
        picture.labels.append(Label(left + width + 12, y, heap_line(heap) + local))


def _add_legend(picture: Picture, dump: Contents, style: _Style) -> None:
    present = sorted(set(map(style.scheme.index_of, dump.allocations())))
    picture.legend([*(style.scheme.groups[index] for index in present), ("Free", FREE)])
    if style.prefix:
        picture.height += 4
        picture.line(prefix_line(style.prefix), 11)


def _rows_per_section(sections: Sequence[Section], max_rows: int) -> int:
    """The highest limit that keeps within `max_rows`, so that only the longest pools are cut."""
    limit = max_rows
    while sum(min(len(section.rows), limit) for section in sections) > max_rows:
        limit -= 1
    return limit


def _add_section(
    picture: Picture, section: Section, limit: int, style: _Style, *, is_virtual: bool
) -> None:
    picture.height += 14
    if not is_virtual:  # there the heading would repeat the picture's own
        picture.line(section.title, 14, INK, bold=True)
        place = fit(section.place, picture.width // 2 - 2 * MARGIN - 80, 10)
        picture.labels.append(Label(picture.width - MARGIN, picture.height, place, 10, ends=True))
    picture.line(section.summary)
    picture.height += 8
    left = MARGIN + _GUTTER
    pixels = (picture.width - left - MARGIN - _RIGHT_GUTTER) / section.scale
    _add_axis(picture, section.scale, left, pixels)
    rows = section.rows[:limit]
    height = 22 if len(rows) <= 24 else 12
    for row in rows:
        y, baseline = picture.height, picture.height + height // 2 + 4
        picture.labels.append(Label(MARGIN, baseline, fit(row.label, _GUTTER, 11), 11))
        picture.labels.append(Label(picture.width - MARGIN, baseline, row.amount, 11, ends=True))
        if not row.is_dedicated:
            picture.tracks.append(Box(left, y, max(1, round(row.size * pixels)), height, FREE))
        for x, width, colour, index in _spans(row, pixels, style):
            tip = None
            if index is not None and width >= 12 * style.cell:
                item = row.allocations[index]
                name = item.name or KIND_LABELS[item.kind]
                tip = f"{shorten(name, 80)}: {format_bytes(item.size)}"
                if item.name and width >= _NAMED_WIDTH and height > 12:
                    text = fit(item.name.removeprefix(style.prefix), width - 8, 11)
                    picture.labels.append(Label(left + x + 4, baseline, text, 11, "#0c1018"))
            picture.boxes.append(Box(left + x, y, width, height, colour, tip))
        picture.height += height + 3
    if hidden := len(section.rows) - len(rows):
        picture.line(f"{counted(hidden, 'more row')} not drawn; the HTML page shows everything.")


def _add_axis(picture: Picture, scale: int, left: int, pixels: float) -> None:
    picture.height += 14
    y, span = picture.height, round(scale * pixels)
    picture.tracks.append(Box(left, y, span, 1, _RULE))
    for offset in byte_ticks(scale, span // 100):
        x = left + round(offset * pixels)
        picture.tracks.append(Box(x, y - 11, 1, 11, _RULE))
        picture.labels.append(Label(x + 4, y - 3, format_bytes(offset), 10))
    picture.height += 4


def _spans(row: Row, pixels: float, style: _Style) -> Iterator[tuple[int, int, str, int | None]]:
    """Yield x, width, colour and the allocation's index, or None for merged cells."""
    cell, (groups, index_of) = style.cell, style.scheme
    cover: defaultdict[int, Counter[str]] = defaultdict(Counter)
    wide = []
    for index, (start, item) in enumerate(zip(row.starts, row.allocations, strict=True)):
        # In 1/1024 of a cell. Nothing rounds away: the smallest allocation leaves a mark.
        begin = int(start * pixels / cell * 1024)
        end = max(begin + 1, int((start + item.size) * pixels / cell * 1024))
        colour = groups[index_of(item)].colour
        if end - begin >= 4 * 1024:
            wide.append(((begin + 512) >> 10, (end + 512) >> 10, colour, index))
            continue
        for column in range(begin >> 10, ((end - 1) >> 10) + 1):
            cover[column][colour] += min(end, (column + 1) << 10) - max(begin, column << 10)
    for first, last, colour, index in wide:
        if first in cover:  # small neighbours keep the cell that they share with it
            first += 1
        if last - 1 in cover:
            last -= 1
        width = (last - first) * cell - 1  # the last pixel parts it from the next
        yield first * cell, width, colour, index
    # Adjacent columns of one shade have the same `column - position`, and become one box.
    shades = [(column, _shade(parts)) for column, parts in sorted(cover.items())]
    for (_, colour), run in groupby(enumerate(shades), lambda at: (at[1][0] - at[0], at[1][1])):
        columns = [column for _, (column, _) in run]
        yield columns[0] * cell, len(columns) * cell, colour, None


def _shade(parts: Counter[str]) -> str:
    """A cell's main colour, paler where the cell is partly free."""
    strength = 0.4 + 0.2 * round(3 * min(parts.total() / 1024, 1))
    full, free = (bytes.fromhex(c[1:]) for c in (parts.most_common(1)[0][0], FREE))
    return "#" + bytes(round(b + (a - b) * strength) for a, b in zip(full, free, strict=True)).hex()
