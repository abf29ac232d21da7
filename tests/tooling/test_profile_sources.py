"""Reports, `vulkaninfo`'s output and dumps serve wherever a profile does."""

import json
import re
import shutil

import pytest

from pyvma import Allocator, BufferUsage, Device, _profiles
from pyvma._cli import main
from pyvma.testing import checked_allocator
from rig.dumps import FOLDER as DUMPS
from rig.dumps import fixture
from rig.paths import FIXTURES

FOLDER = FIXTURES / "profiles"
TEXT = (FOLDER / "vulkaninfo.txt").read_text()
# The GPU that each fixture describes in its own way.
CARD = {
    "name": "Test Card 900",
    "device_type": "discrete",
    "api_version": "1.2",
    "extensions": [
        "VK_EXT_memory_budget",
        "VK_KHR_buffer_device_address",
        "VK_KHR_get_physical_device_properties2",
    ],
    "heaps": [{"size": 6 << 30, "flags": 3}, {"size": 256 << 20, "flags": 0}],
    "types": [{"heap": 1, "flags": 14}, {"heap": 0, "flags": 1}],
    "buffer_image_granularity": 512,
    "non_coherent_atom_size": 128,
    "max_memory_allocation_count": 1000,
    "max_memory_allocation_size": 1 << 30,
}


def traits(source, *names):
    names = names or ("name", "device_type", "api_version", "extensions", "limits")
    with Device.simulated(source) as device:
        return [getattr(device, name) for name in ("heaps", "memory_types", *names)]


def parsed(name):
    return json.loads((FOLDER / name).read_text())


@pytest.fixture
def saved(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "gpu.txt").write_text(text, encoding=encoding)
        return str(tmp_path / "gpu.txt")

    return saved


@pytest.mark.parametrize("name", ["vulkaninfo.txt", "vulkaninfo.json", "database.json"])
def test_each_report_gives_the_whole_profile(name):
    assert traits(FOLDER / name) == traits(CARD)
    with checked_allocator(FOLDER / name) as allocator:
        allocator.create_buffer(64, BufferUsage.SHADER_DEVICE_ADDRESS).destroy()


@pytest.mark.parametrize("name", ["vulkaninfo.json", "database.json"])
def test_a_parsed_report_serves_too(name):
    assert traits(parsed(name)) == traits(CARD)
    assert traits(json.loads((FOLDER / name).read_text(), parse_int=float)) == traits(CARD)


def test_older_json_of_vulkaninfo_has_its_structs_at_the_top():
    report = parsed("vulkaninfo.json")["capabilities"]["device"]
    listed = [{"extensionName": name} for name in CARD["extensions"]]
    assert traits(report["properties"] | {"ArrayOfVkExtensionProperties": listed}) == traits(CARD)


def test_text_reads_as_powershell_saves_it_and_as_people_paste_it(saved):
    assert traits(saved(TEXT.replace("\n", "\r\n"), "utf-16")) == traits(CARD)
    pasted = "```\n$ vulkaninfo\n" + TEXT.replace("\t", "\xa0 ").replace("\n", " \n\n") + "```"
    assert traits(saved(pasted)) == traits(CARD)
    excerpt = TEXT[TEXT.index("VkPhysicalDeviceMemoryProperties") :]
    assert traits(saved(excerpt))[:2] == traits(CARD)[:2]


@pytest.mark.parametrize(
    ("choice", "name"),
    [("#0", "Test CPU 1"), ("#1", "Test Card 900"), ("#cpu", "Test CPU 1"), ("#900", CARD["name"])],
)
def test_one_of_several_gpus_is_chosen_by_position_or_name(choice, name):
    assert traits(FOLDER / f"vulkaninfo.txt{choice}")[2] == name


def test_a_gpu_takes_nothing_from_the_others_or_from_layers():
    *_, version, extensions, limits = traits(FOLDER / "vulkaninfo.txt#0")
    assert (version[:2], limits.buffer_image_granularity) == ((1, 1), 1)
    assert not any("memory" in name for name in extensions)


def test_a_choice_that_matches_nothing_lists_the_gpus(saved):
    with pytest.raises(ValueError, match="matches '9'; it has #0 Test CPU 1, #1 Test Card 900"):
        Device.simulated(FOLDER / "vulkaninfo.txt#9")
    with pytest.raises(ValueError, match="one GPU; leave out '#1'"):
        Device.simulated(saved(json.dumps(CARD)) + "#1")


def test_a_file_may_have_the_mark_in_its_own_name(saved):
    path = saved(TEXT)
    shutil.copy(FOLDER / "database.json", path + "#0")
    assert traits(path + "#0") == traits(CARD)


def test_the_command_line_lists_every_gpu_of_a_file_and_never_writes_over_it(saved, capsys):
    path = saved(TEXT)
    assert main(["devices", "--simulate", path]) == 0
    listed = re.findall(r"^(.*) \(.*--simulate .*(#.)\)", capsys.readouterr().out, re.MULTILINE)
    assert listed == [("Test CPU 1", "#0"), ("Test Card 900", "#1")]
    assert main(["devices", "--simulate", f"{path}#1", "-o", path]) == 1
    assert "is an input" in capsys.readouterr().err
    assert main(["devices", "--simulate", f"{path}#1", "--json"]) == 0
    assert traits(json.loads(capsys.readouterr().out)) == traits(CARD)


@pytest.mark.parametrize("detailed", [True, False])
def test_our_own_dump_gives_back_the_gpu_with_flags_that_have_no_name(saved, detailed):
    odd = {"types": [{"heap": 0, "flags": flags} for flags in (0x1001, 0x1C7, 0x11)]}
    profile = CARD | odd | {"max_memory_allocation_size": None}
    with Device.simulated(profile) as device, Allocator(device) as allocator:
        text = allocator.dump(detailed=detailed)
    names = "name", "device_type", "api_version", "limits"
    for source in (saved(text + "\0"), json.loads(text)):
        assert traits(source, *names) == traits(profile, *names)


def test_a_vma_2_dump_gives_heaps_and_types_in_order_of_index():
    heaps, types, name = traits(DUMPS / "vma2.json", "name")
    assert [(heap.size, heap.flags) for heap in heaps] == [(65536, 1), (32768, 0)]
    assert [(entry.heap, entry.flags) for entry in types] == [(0, 1), (1, 2), (0, 1)]
    assert name == "GPU of a VMA 2 dump"


def test_a_newer_vulkan_acts_as_the_newest_known(saved):
    newer = saved(TEXT.replace("1.2.7 (4202503)", "4231168 (1.9.0)"))
    assert json.loads(_profiles.profile_json(newer, []))["api_version"] == "1.4"


def without(document, key):
    return json.dumps(document).replace(f'"{key}"', '"other"')


REFUSED = {
    "JSON from vulkaninfo lists no memory heaps; run 'vulkaninfo > gpu.txt'": without(
        parsed("vulkaninfo.json"), "memoryHeaps"
    ),
    "output of vulkaninfo lists no memory heaps; run": "GPU0:\n\tdeviceName = Summary\n",
    "vulkaninfo prints: it starts with 'heaps: 1'": "heaps: 1",
    "truncated: the text ends before the document": '{"memory": {',
    "GPU 1: memoryTypes[1] is missing": TEXT[: TEXT.index("\tmemoryTypes[1]")],
    "GPU 1: memoryTypes[1] has no propertyFlags": TEXT[: TEXT.index("01: count")],
    "expected memoryHeaps[1], found memoryHeaps[2]": TEXT.replace("Heaps[1]", "Heaps[2]"),
    "size: expected a whole number, found '6,442,": TEXT.replace("6442450944", "6,442,450,944"),
    "unknown flag 'MEMORY_HEAP_NEW_BIT'": TEXT.replace("MULTI_INSTANCE", "NEW"),
    "more than the limit of 64 GPUs": TEXT * 33,
    "memoryHeaps[0].size: expected a whole": without(parsed("database.json"), "size"),
    "memoryTypes: expected an array": without(parsed("database.json"), "memoryTypes"),
    "does not list memory type 1": without(fixture("vma2.json"), "Type 1"),
    "does not give the size of heap 0": without(fixture("vma2.json"), "Size"),
    "dump of a virtual block": json.dumps(fixture("vma3_virtual.json")),
    "nested deeper than the limit": '{"memory":' + "[" * 40,
    "larger than the limit of 1 MiB": json.dumps(CARD) + " " * (1 << 20),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(saved, cause):
    with pytest.raises(ValueError, match=f"^invalid device profile: .*{re.escape(cause)}"):
        Device.simulated(saved(REFUSED[cause]))


@pytest.mark.parametrize("name", ["vulkaninfo.txt", "database.json"])
def test_a_report_has_a_limit_on_its_size(monkeypatch, name):
    monkeypatch.setattr(_profiles, "_MAX_REPORT_BYTES", 100)
    with pytest.raises(ValueError, match="larger than the limit of 100 B"):
        Device.simulated(FOLDER / name)


def test_a_real_report_matches_the_table_that_was_reduced_from_it(shared_data):
    tables = [json.loads(path.read_bytes()) for path in (shared_data / "devices").glob("*.json")]
    table = next(table for table in tables if table["source"].endswith("/38724.json"))
    names = "name", "device_type", "limits"
    assert traits(shared_data / "foreign/gpuinfo-38724.json", *names) == traits(table, *names)


@pytest.mark.parametrize(
    ("name", "sizes", "types", "granularity"),
    [
        ("foreign/gpuinfo-10006.json", [0x176700000, 0x1EBEA8000, 0xF600000], 5, 1024),
        ("foreign/vulkaninfo-lavapipe.txt", [2 << 30], 1, 64),
        ("dumps/v3_graphics.json", [4 << 30], 5, 1024),
        ("dumps/v2_compute.json", [8428453888, 8461357056], 5, 1),
    ],
)
def test_real_files_serve(shared_data, name, sizes, types, granularity):
    heaps, found, limits = traits(shared_data / name, "limits")
    assert [heap.size for heap in heaps][: len(sizes)] == sizes
    assert (len(found), limits.buffer_image_granularity) == (types, granularity)


def test_real_json_of_vulkaninfo_with_no_heaps_says_what_to_run(shared_data):
    with pytest.raises(ValueError, match=r"lists no memory heaps; run 'vulkaninfo > gpu\.txt'"):
        Device.simulated(shared_data / "foreign/vulkaninfo-no-heaps.json")
