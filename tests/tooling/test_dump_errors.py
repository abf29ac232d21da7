"""What is not a dump gets one line that names the cause and the place."""

import gzip
import json

import pytest

from pyvma.dump import DumpError, _json, load_dump, parse_dump
from rig.dumps import CONTROLS, FOLDER, block, document, fixture, pool, used

BLOCK = ("DefaultPools", "Type 0", "Blocks", "0")
RANGE = (*BLOCK, "Suballocations", 1)


def refusal(text):
    with pytest.raises(DumpError) as caught:
        parse_dump(text)
    assert str(caught.value).isprintable()
    return str(caught.value)


def test_a_dump_cut_anywhere_is_called_truncated():
    content = document(pool(block(64, used(8, 'é"\\'))))
    content["General"]["virtual"] = True
    text = json.dumps(content, indent=1)
    for length in range(1, len(text)):
        line = text.count("\n", 0, length) + 1
        message = refusal(text[:length])
        assert message.startswith(f"line {line}, column ") and "truncated" in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" \n", "empty"),
        ("\n <html>", "line 2, column 2: not a dump: expected '{', found '<html>'"),
        ("[1, 2]", "not a dump"),
        ('{"name": "x"}', 'expected "Total" or "Stats" at the top level, found "name"'),
        ('{"Total": {}}\n{"Total": {}}', "line 2, column 1: more text follows"),
        ('{"Total" {}}', "line 1, column 10: not valid JSON: expecting ':'"),
        ('{"Total": ' + "9" * 5000 + "}", "column 11: a number is far beyond 64 bits"),
        ('{"General": {"API": "Direct3D 12"}}', "a dump of Direct3D 12 memory"),
        ('{"General": {"pyvmaDumpVersion": 2}}', "version 2 is newer than this pyvma reads (1)"),
        ('{"General": {}}', "at /Total: expected an object, found nothing"),
    ],
    ids=lambda value: value[:24],
)
def test_foreign_text_is_refused(text, expected):
    assert expected in refusal(text)


@pytest.mark.parametrize(
    ("path", "value", "expected"),
    [
        *(
            ((*RANGE, "Size"), bad, "Blocks/0/Suballocations/1/Size: expected a whole number")
            for bad in (-1, 2**64, 1.5, 1e17, True, "8", None, float("nan"))
        ),
        ((*RANGE, "Name"), 5, "Name: expected a string, found 5"),
        ((*RANGE, "Size"), 57, "Suballocations/1: ends at byte 65, beyond its block of 64"),
        ((*RANGE, "Offset"), 7, "Blocks/0: the ranges at offsets 0 and 7 overlap"),
        (RANGE, [], "Suballocations/1: expected an object, found an array"),
        ((*BLOCK, "Suballocations"), {}, "expected an array, found an object"),
        (
            ("Total", "AllocationBytes"),
            65,
            "at /Total: 65 bytes are allocated in blocks of only 64",
        ),
        (("DefaultPools", CONTROLS), {}, 'expected a key such as "Type 0"'),
        (("DefaultPools", "Type 4"), {}, "memory type 4, which no heap lists"),
        (("MemoryInfo", "Heap 1"), {"MemoryPools": {"Type 0": {}}}, "listed under 2 heaps"),
        (("MemoryInfo", "Heap 0", "Flags"), "x", "expected an array of names"),
    ],
)
def test_a_wrong_value_is_named_by_its_path(path, value, expected):
    parent = content = document(pool(block(64, used(8), used(8))))
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    assert expected in refusal(json.dumps(content))


def test_nesting_is_read_up_to_the_limit_and_refused_beyond():
    def nested(depth):
        dump = json.dumps(fixture("vma3_virtual.json"))
        return '{"x\\\\":\n' + "[" * (depth - 1) + "]" * (depth - 1) + "," + dump[1:]

    assert parse_dump(nested(32)).is_virtual
    for depth in (33, 200_000):
        assert refusal(nested(depth)) == (
            "line 2, column 32: nested deeper than the limit of 32 levels"
        )


def test_too_many_objects_are_refused(monkeypatch):
    monkeypatch.setattr(_json, "MAX_CONTAINERS", 1000)
    assert "limit of 1,000 JSON objects" in refusal('{"Total": [' + "[]," * 999 + "0]}")


def test_a_file_beyond_the_size_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate((512 << 20) + 1)
    with pytest.raises(DumpError, match=r"huge\.json: larger than the limit of 512 MiB"):
        load_dump(tmp_path / "huge.json")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (gzip.compress(b"{}", mtime=0), "compressed with gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
        ('{"Total"'.encode("utf-16")[:-1], "not valid utf-16-le at byte 16: truncated"),
    ],
)
def test_a_file_that_is_not_text_is_refused(tmp_path, data, expected):
    (tmp_path / "x.json").write_bytes(data)
    with pytest.raises(DumpError, match=rf"x\.json: {expected}"):
        load_dump(tmp_path / "x.json")


def test_mixing_up_text_and_path_gets_advice():
    path = FOLDER / "vma2.json"
    with pytest.raises(DumpError, match="parse_dump"):
        load_dump(path.read_text())
    with pytest.raises(TypeError, match="JSON text"):
        parse_dump(path)


def test_a_missing_file_is_the_usual_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        load_dump(tmp_path / "absent.json")
