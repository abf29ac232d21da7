"""Builds the interactive page: the files in `_assets`, and the dump as columns of JSON.

The dump's text reaches the page only inside that JSON, and the script shows it only as text. A
content security policy lets nothing else run or load.
"""

import base64
import hashlib
import json
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from pyvma._text import printable
from pyvma.dump._colours import SCHEMES, scheme_named
from pyvma.dump._labels import (
    BRIEF,
    KIND_LABELS,
    dump_title,
    flag_list,
    heap_line,
    heap_use,
    prefix_line,
    shared_prefix,
    totals_line,
)
from pyvma.dump._layout import Row, Section, lay_out
from pyvma.dump._model import KINDS, Contents, Heap

# Joined in this order into one module, so later files use what earlier ones declare.
_SCRIPTS = ("data.js", "map.js", "panel.js", "controls.js")


def render_page(dump: Contents, colour: str = "kind") -> str:
    """The page as HTML text. It opens coloured by `colour`."""
    scheme_named(colour)
    style = _asset("page.css")
    script = "\n".join(map(_asset, _SCRIPTS))
    data = json.dumps(_page_data(dump) | {"colour": colour}, separators=(",", ":"))
    return Template(_asset("page.html")).substitute(
        title=escape(dump_title(dump)),
        policy=f"default-src 'none'; img-src data:; style-src {_digest(style)}; "
        f"script-src {_digest(script)}",
        style=style,
        script=script,
        data=data.replace("<", "\\u003c"),  # no name can close the script element
    )


def _asset(name: str) -> str:
    return (files("pyvma.dump") / "_assets" / name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def _page_data(dump: Contents) -> dict[str, Any]:
    sections = lay_out(dump)
    rows = [row for section in sections for row in section.rows]
    items = [allocation for row in rows for allocation in row.allocations]
    texts = {"": 0}

    def intern(text: str | None) -> int:
        return texts.setdefault(text or "", len(texts))

    prefix = shared_prefix(item.name for item in items)
    kind_numbers = {kind: number for number, kind in enumerate(KINDS)}
    columns = {
        "start": _exact(start for row in rows for start in row.starts),
        "size": _exact(item.size for item in items),
        "kind": [kind_numbers[item.kind] for item in items],
        "usage": _exact(item.usage or 0 for item in items),
        "name": [intern(item.name) for item in items],
        "customData": [intern(item.custom_data) for item in items],
    }
    return {
        "summary": f"{totals_line(dump.statistics)} \u00b7 {dump.format} dump",
        "prefix": printable(prefix),
        "prefixText": prefix_line(prefix) if prefix else "",
        "notes": dump.notes,
        "emptyText": "No memory is allocated." if dump.is_detailed else BRIEF,
        "kinds": [{"id": k, "label": KIND_LABELS[k]} for k in KINDS],
        "schemes": {
            name: {"groups": groups, "groupOf": "".join(str(index_of(item)) for item in items)}
            for name, (groups, index_of) in SCHEMES.items()
        },
        "heaps": [] if dump.is_virtual else [_heap(heap) for heap in dump.heaps],
        "sections": [_section(section) for section in sections],
        "columns": columns,
        "texts": [printable(text) for text in texts],
    }


def _exact(numbers: Iterable[int]) -> list[int | str]:
    """JavaScript rounds integers beyond 2^53, so those travel as strings."""
    return [number if number < 2**53 else str(number) for number in numbers]


def _heap(heap: Heap) -> dict[str, Any]:
    usage, limit = heap_use(heap)
    return {
        "title": f"Heap {heap.index}",
        "flags": flag_list(heap.flags),
        "text": heap_line(heap),
        "share": 0 if limit is None else usage / max(limit, 1),
    }


def _section(section: Section) -> dict[str, Any]:
    return {
        "title": section.title,
        "place": section.place,
        "summary": section.summary,
        "scale": section.scale,
        "rows": [_row(row) for row in section.rows],
    }


def _row(row: Row) -> list[int | str]:
    sizes = _exact((row.size, row.used))
    return [row.label, row.amount, row.is_dedicated, len(row.allocations), *sizes]
