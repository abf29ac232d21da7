"""Dumps of every writer load into the same model."""

import dataclasses
import json

import jsonschema
import pytest

from pyvma.dump import Allocation, Statistics, UnusedRange, load_dump, parse_dump
from rig.dumps import (
    CONTROLS,
    FOLDER,
    MARKUP,
    MIB,
    block,
    document,
    fixture,
    free,
    named_everywhere,
    parse,
    pool,
    used,
)

REAL_DUMPS = {"v2_sample": 4, "v3_sample": 132, "v2_compute": 6, "v3_graphics": 19}


@pytest.mark.parametrize(("name", "count"), REAL_DUMPS.items())
def test_real_dumps_list_what_their_totals_say(shared_data, name, count):
    dump = load_dump(shared_data / "dumps" / f"{name}.json")
    assert dump.format == f"VMA {name[1]}"
    assert len(list(dump.allocations())) == dump.statistics.allocation_count == count
    for parts in (dump.pools, dump.heaps, dump.memory_types):
        columns = zip(*(dataclasses.astuple(part.statistics) for part in parts), strict=True)
        assert Statistics(*map(sum, columns)) == dump.statistics
    assert dump.notes == ()


@pytest.mark.parametrize("name", REAL_DUMPS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_real_dumps_load_as_windows_saves_them(shared_data, tmp_path, name, encoding):
    original = shared_data / "dumps" / f"{name}.json"
    text = original.read_text(encoding="utf-8").replace("JOKER", "JÖKER")
    (tmp_path / "saved.json").write_text(text, encoding=encoding, newline="\r\n")
    assert load_dump(tmp_path / "saved.json") == parse_dump(text)


def test_the_fixtures_in_our_format_follow_the_schema(shared_data):
    schema = json.loads((shared_data / "dumps" / "GpuMemDump.schema.json").read_bytes())
    validator = jsonschema.Draft202012Validator(schema)
    for content in (fixture("pyvma.json"), document(pool(block(64, used(8, "a"))))):
        assert list(validator.iter_errors(content)) == []


def test_our_dump_gives_heaps_pools_blocks_and_allocations():
    dump = load_dump(FOLDER / "pyvma.json")
    assert (dump.format, dump.gpu, dump.is_detailed) == ("pyvma", "Test GPU", True)
    assert dump.statistics == Statistics(7, 236 * MIB, 13, 96 * MIB + 256, 11)
    assert [(heap.usage, heap.budget) for heap in dump.heaps] == [
        (216 * MIB, 432 * MIB),
        (20 * MIB, 200 * MIB),
    ]
    assert [(p.memory_type, p.id, p.name, p.algorithm) for p in dump.pools] == [
        (0, None, None, None),
        (1, None, None, None),
        (0, 0, None, "buddy"),
        (1, 1, "ring - per frame", "linear"),
    ]
    first = dump.pools[0]
    assert first.statistics.block_count == len(first.blocks) + 1
    assert first.dedicated_allocations == (
        Allocation(0, 48 * MIB, "IMAGE_OPTIMAL", "G-buffer", 20, None),
    )
    assert first.blocks[0].unused_ranges[0] == UnusedRange(16 * MIB, 8 * MIB)


def test_version_2_gives_custom_pools_and_dedicated_allocations():
    dump = load_dump(FOLDER / "vma2.json")
    assert dump.statistics == Statistics(4, 15360, 5, 10184, 6)
    assert [(p.memory_type, p.id, p.name, p.algorithm) for p in dump.pools] == [
        (0, None, None, None),
        (2, None, None, None),
        (0, 3, "ring", "linear"),
        (0, 5, None, "buddy"),
    ]
    assert [(t.index, t.heap) for t in dump.memory_types] == [(0, 0), (1, 1), (2, 0)]
    assert [(heap.usage, heap.budget) for heap in dump.heaps] == [(16384, 52428), (None, None)]


def test_version_2_user_data_is_a_name_unless_it_is_a_pointer():
    assert [(a.name, a.custom_data) for a in load_dump(FOLDER / "vma2.json").allocations()] == [
        ("mesh", None),
        (None, "000001F4A2B3C4D0"),
        ("depth", None),
        (None, "0x7f00deadbeef"),
        (None, None),
    ]


def test_early_version_2_lists_pools_and_blocks_in_arrays():
    content = fixture("vma2.json")
    content["Pools"] = list(content["Pools"].values())
    for entry in content["Pools"]:
        entry["Blocks"] = list(entry["Blocks"].values())
    dump = parse(content)
    assert [(p.id, p.statistics.allocation_bytes) for p in dump.pools[2:]] == [(0, 256), (1, 200)]


def test_a_virtual_block_of_vma_has_the_shape_of_ours():
    theirs = load_dump(FOLDER / "vma3_virtual.json")
    first = used(256, kind="UNKNOWN", CustomData="0x55d0c0ffee10")
    content = document(pool(block(1024, first, free(128), used(64, kind="UNKNOWN"))))
    content["General"] |= {"GPU": "virtual block", "virtual": True}
    ours = parse(content)
    assert ours.is_virtual and theirs.is_virtual
    assert (theirs.gpu, theirs.statistics, theirs.pools) == (ours.gpu, ours.statistics, ours.pools)


@pytest.mark.parametrize("name", ["pyvma.json", "vma2.json", "vma3_virtual.json"])
def test_a_brief_dump_has_the_same_totals_and_no_pools(name):
    details = {"DefaultPools", "CustomPools", "Pools", "DedicatedAllocations", "Details"}
    brief = parse({key: value for key, value in fixture(name).items() if key not in details})
    assert brief == dataclasses.replace(load_dump(FOLDER / name), pools=(), is_detailed=False)
    assert brief.notes == ()


@pytest.mark.parametrize(
    "name", [MARKUP, CONTROLS, "", "a - b", '\\"[{' * 40, "纹理 🎨"], ids=ascii
)
def test_any_name_survives(name):
    dump = parse(named_everywhere(name))
    assert dump.gpu == dump.pools[1].name == next(dump.allocations()).name == name


def test_sizes_keep_all_64_bits():
    dump = parse(document(pool(block(2**64 - 1, free(2**64 - 3), used(1)))))
    assert next(dump.allocations()).offset == 2**64 - 3
    assert dump.statistics.unused_bytes == 2**64 - 2


def test_ranges_come_out_in_order_of_offset():
    shuffled = block(64, used(8, "a"), used(8, "b"))
    shuffled["Suballocations"].reverse()
    assert [a.name for a in parse(document(pool(shuffled))).allocations()] == ["a", "b"]


def test_flags_and_kinds_that_have_no_name_are_read():
    content = document(pool(block(64, used(8, kind="TENSOR"))))
    content["MemoryInfo"]["Heap 0"]["Flags"].append(8)
    dump = parse(content)
    assert dump.heaps[0].flags == ("DEVICE_LOCAL", "8")
    assert next(dump.allocations()).kind == "UNKNOWN"


def test_a_dump_that_another_tool_respelt_reads_the_same():
    text = (FOLDER / "vma2.json").read_text(encoding="utf-8")
    respelt = json.loads(text.replace('"FREE"', '"Free "'), parse_int=float)
    assert parse(respelt) == parse_dump(text)


def test_a_block_without_a_list_keeps_its_totals_and_is_noted():
    bare = block(64, used(8))
    del bare["Suballocations"]
    dump = parse(document(pool(bare)))
    assert dump.pools[0].statistics == Statistics(1, 64, 1, 8, 1)
    assert dump.notes == (
        "the totals give 1 allocation of 8 bytes, but the pools list 0 of 0 bytes",
    )


def test_the_model_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        next(load_dump(FOLDER / "pyvma.json").allocations()).size = 1
