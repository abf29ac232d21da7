"""Fuzzes the dump reader, and all that takes a dump: inspect, diff, the SVG and the page.

Any exception but `TextError` and `DumpError` is a finding. So are a dump that breaks the model's
promises, and output in which a name is no longer text.
"""

import contextlib
import io
import json
from collections.abc import Hashable
from xml.etree import ElementTree

from harness import FIXTURES, UNSAFE, Ration, fuzz, instrument, mutated_json, rng

from pyvma._cli.diff import print_changes
from pyvma._cli.inspect import print_report
from pyvma._decoding import TextError
from pyvma.dump import Dump, DumpError, _page, _picture, _svg, load_dump
from pyvma.dump._changes import build_changes
from pyvma.dump._read import decode_dump
from pyvma.dump._report import build_report

WHOLE = sorted((FIXTURES / "dumps").glob("*.json"))
SMALL = sorted((FIXTURES.parents[1] / "fuzz/seeds/dump_reader").glob("*.json"))
DOCUMENTS = [json.loads(path.read_bytes()) for path in (*WHOLE, *SMALL * 20)]
BASELINE = load_dump(WHOLE[0])
KEYS = ["Type 0", "Type 9", "Heap 7", "0", "9" * 20, "Name", "UserData", "Stats", "Pools", "Flags"]
DRAWINGS = Ration(128)


def mutate(data: bytes) -> bytes:
    """Mostly start again from a seed if the input is long: its length tests nothing more."""
    is_kept = len(data) < 700 or rng.random() < 0.02
    return mutated_json(data if is_kept else b"", DOCUMENTS, KEYS)


def check_model(dump: Dump) -> Hashable:
    """Check what the model promises. The result differs for dumps that draw in different ways."""
    types = {entry.index: entry.heap for entry in dump.memory_types}
    assert set(types.values()) <= {heap.index for heap in dump.heaps}
    oddities: set[Hashable] = set()
    for pool in dump.pools:
        assert pool.memory_type in types
        for block in pool.blocks:
            end = 0
            for item in block.allocations:
                assert end <= item.offset <= block.size - item.size
                end = item.offset + item.size
            oddities.add(("block", (block.size.bit_length() + 31) // 32))
        for item in pool.allocations():
            oddities.add((item.size == 0, item.size >= 2**53, (item.name or "").isprintable()))
    return dump.format, dump.is_virtual, dump.is_detailed, frozenset(oddities)


def draw(dump: Dump) -> None:
    report, changes = build_report(dump, 5), build_changes(BASELINE, dump)
    json.dumps([report, changes], allow_nan=False)
    with contextlib.redirect_stdout(io.StringIO()) as terminal:
        print_report(dump, report)
        print_changes(changes, 5)
    assert not UNSAFE.search(terminal.getvalue().replace("\n", ""))
    for form, colour in ((_picture.FULL, "usage"), (_picture.NOTEBOOK, "kind")):
        picture = _picture.compose(dump, form, colour)
        for box in (*picture.tracks, *picture.boxes):
            assert box.width > 0 and 0 <= box.x <= picture.width - box.width
        ElementTree.fromstring(_svg.render_svg(picture).encode())
    page = _page.render_page(dump).encode()
    assert page.count(b"</script") == 2 and b"<!--" not in page


def check(data: bytes) -> None:
    try:
        dump = decode_dump(data)
    except (TextError, DumpError) as error:
        assert not UNSAFE.search(str(error))
        return
    if DRAWINGS.admits(check_model(dump)):
        draw(dump)


if __name__ == "__main__":
    instrument(*(f"pyvma.dump._{name}" for name in ("read", "json", "blocks", "version")))
    fuzz(check, mutate, 32768, [*WHOLE, *SMALL])
