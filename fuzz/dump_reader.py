"""Fuzzes the dump reader, and all that takes a dump: inspect, diff, the SVG and the page.

    pip install atheris
    python fuzz/dump_reader.py SECONDS [libFuzzer options]

Any exception but `DumpError` is a finding, and so is output in which a name is no longer text.
libFuzzer then stops and saves the input as `crash-*`.
"""

import contextlib
import copy
import io
import json
import random
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import atheris  # type: ignore[import-untyped]

with atheris.instrument_imports(include=["pyvma"]):
    from pyvma._cli.diff import print_changes
    from pyvma._cli.inspect import print_report
    from pyvma.dump import DumpError, _page, _picture, _svg, load_dump
    from pyvma.dump._changes import build_changes
    from pyvma.dump._report import build_report

SEEDS = sorted((Path(__file__).resolve().parents[1] / "tests/fixtures/dumps").glob("*.json"))
DOCUMENTS = [json.loads(path.read_bytes()) for path in SEEDS]
BASELINE = load_dump(SEEDS[0])
NUMBERS = [0, 0, 1, 2, 255, 2**32, 2**53 + 1, 2**63, 2**64 - 1]
TEXTS = ["", "FREE", "0", "7 - x", "</script><!--", "\0\x1b[2J\x9b", "\ud800\uffff", "\u754c" * 99]
MISFITS: list[Any] = [
    None,
    True,
    -1,
    2**64,
    1.5,
    float("nan"),
    [],
    {},
    [[]],
    [{}],
    {"0": {}},
    "x",
    3,
]
KEYS = ["Type 0", "Type 9", "Heap 7", "0", "9" * 20, "Name", "UserData", "Stats", "Pools", "Flags"]
# Control codes, line breaks, changes of direction and lone surrogates.
UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
ENCODINGS = ["utf-8"] * 12 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


def slots(value: Any) -> Iterator[tuple[Any, Any]]:
    """Every container in a document, with each of its keys or indices."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from slots(value[key])


def edit(document: Any, rng: random.Random) -> None:
    """Make one change, mostly of a sort that keeps the dump readable."""
    places = list(slots(document))
    if not places:
        return
    parent, key = rng.choice(places)
    old, roll = parent[key], rng.random()
    if roll < 0.15:
        del parent[key]
    elif roll < 0.22:
        parent[key] = copy.deepcopy(rng.choice(MISFITS))
    elif roll < 0.35 and isinstance(parent, list):
        parent.append(copy.deepcopy(old))
    elif roll < 0.35:
        parent[rng.choice(KEYS)] = copy.deepcopy(old)
    elif isinstance(old, int):
        parent[key] = rng.choice([*NUMBERS, old // 2, old + 1])
    elif isinstance(old, str):
        parent[key] = rng.choice(TEXTS) + rng.choice(["", old])
    else:
        parent[key] = copy.deepcopy(rng.choice([box[at] for box, at in places if at == key]))


def mutate(data: bytes, max_size: int, seed: int) -> bytes:
    """Mutate the structure of a dump, or one time in five its bytes."""
    rng = random.Random(seed)
    if rng.random() < 0.2:
        return bytes(atheris.Mutate(data, max_size))
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        document = copy.deepcopy(rng.choice(DOCUMENTS))
    with contextlib.suppress(RecursionError):
        for _ in range(rng.randint(1, 3)):
            edit(document, rng)
        text = json.dumps(document, ensure_ascii=rng.random() < 0.7)
        data = text.encode(rng.choice(ENCODINGS), "replace")
    return data[:max_size]


def check(path: Path, data: bytes) -> None:
    """Run one input through everything."""
    path.write_bytes(data)
    try:
        dump = load_dump(path)
    except DumpError as error:
        assert not UNSAFE.search(str(error))
        return
    report, changes = build_report(dump, 5), build_changes(BASELINE, dump)
    json.dumps([report, changes], allow_nan=False)
    with contextlib.redirect_stdout(io.StringIO()) as terminal:
        print_report(dump, report)
        print_changes(changes, 5)
    assert not UNSAFE.search(terminal.getvalue().replace("\n", ""))
    for form in (_picture.FULL, _picture.NOTEBOOK):
        picture = _picture.compose(dump, form)
        for box in (*picture.tracks, *picture.boxes):
            assert box.width > 0 and 0 <= box.x <= picture.width - box.width
        ElementTree.fromstring(_svg.render_svg(picture).encode())
    page = _page.render_page(dump).encode()
    assert page.count(b"</script") == 2 and b"<!--" not in page


def main() -> None:
    """Fuzz for the number of seconds on the command line."""
    if len(sys.argv) < 2 or not sys.argv[1].isdecimal():
        raise SystemExit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        options = [
            f"-max_total_time={sys.argv[1]}",
            f"-seed_inputs={','.join(map(str, SEEDS))}",
            "-max_len=32768",
            "-timeout=20",
            "-print_final_stats=1",
        ]
        atheris.Setup(
            [sys.argv[0], *options, *sys.argv[2:]],
            lambda data: check(Path(scratch, "dump.json"), data),
            custom_mutator=mutate,
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
