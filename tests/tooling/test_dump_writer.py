"""What allocators and virtual blocks write as dumps, and draw in notebooks."""

import dataclasses
import json
from xml.etree import ElementTree

import jsonschema
import pytest

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import ImageTiling, VirtualBlock
from rig.scenarios import ALGORITHMS, KIB, MIB, RGBA8, STORAGE, TEXTURE, UPLOAD, free, one_block

NAMES = [
    'a "quoted" back\\slash',
    "line\r\nbreak\ttab",
    "nul\0and\x1b[31mescape",
    "</svg><script>alert(1)</script>&amp;",
    "纹理 🧊 \u202eé\u2028",
    "0 - looks numbered",
    " padded ",
    "7",
    "",
    "x" * 5000,
]
SUBJECTS = [
    "empty",
    "busy",
    "busy with margins",
    *(f"{algorithm} block{margin}" for algorithm in ALGORITHMS for margin in ("", " with margins")),
]
both_forms = pytest.mark.parametrize("detailed", [True, False], ids=["detailed", "brief"])


def populate(allocator):
    """Gives an allocator every kind of pool and allocation. Returns the live ones."""
    live = []
    pools = [one_block(allocator, MIB + 1000, UPLOAD, algorithm=name) for name in ALGORITHMS]
    for pool in [None, *pools]:
        made = [
            allocator.allocate(300 + 700 * n, 64, name=name, pool=pool)
            for n, name in enumerate([*NAMES, None, None, None])
        ]
        free(made[-3:-1])
        resources = [
            allocator.create_buffer(KIB, STORAGE, pool=pool, user_data=object()),
            allocator.create_image((9, 9), RGBA8, TEXTURE, pool=pool),
            allocator.create_image((9, 9), RGBA8, TEXTURE, pool=pool, tiling=ImageTiling.LINEAR),
        ]
        live += [*made[:-3], made[-1], *(resource.allocation for resource in resources)]
    live.append(allocator.allocate(100, pool=pools[1], flags=Flags.UPPER_ADDRESS))
    for pool in (None, allocator.create_pool(UPLOAD)):
        live.append(allocator.allocate(5000, pool=pool, flags=Flags.DEDICATED_MEMORY, name="own"))
    allocator.create_lost_allocation()
    return live


@pytest.fixture(params=SUBJECTS)
def subject(request, simulate):
    """Something to dump, and its live allocations."""
    margin, kind = 16 * ("margins" in request.param), request.param.split()[0]
    if kind in ALGORITHMS:
        block = VirtualBlock(100_000, algorithm=kind, debug_margin=margin)
        made = [block.allocate(300 + n, 32, name=name) for n, name in enumerate([None, *NAMES])]
        made[0].free()
        return block, made[1:]
    allocator = simulate("discrete-small-bar", debug_margin=margin)
    return allocator, populate(allocator) if kind == "busy" else []


@pytest.fixture
def load(tmp_path):
    def through_a_file(text):
        (tmp_path / "dump.json").write_text(text, encoding="utf-8")
        return pyvma.load_dump(tmp_path / "dump.json")

    return through_a_file


def assert_same_figures(loaded, live):
    figures = dataclasses.asdict(loaded)
    assert figures == {name: getattr(live, name) for name in figures}


@both_forms
def test_a_dump_is_valid_against_vmas_schema(subject, detailed, shared_data):
    schema = json.loads((shared_data / "dumps" / "GpuMemDump.schema.json").read_bytes())
    validator = jsonschema.validators.validator_for(schema)(schema)
    errors = validator.iter_errors(json.loads(subject[0].dump(detailed)))
    assert [(error.json_path, error.message) for error in errors] == []


@both_forms
def test_a_dump_loads_back_to_the_same_statistics(subject, detailed, load):
    source, _ = subject
    dump, counts = load(source.dump(detailed)), source.statistics()
    assert (dump.format, dump.is_detailed, dump.notes) == ("pyvma", detailed, ())
    assert dump.is_virtual == isinstance(source, VirtualBlock)
    assert_same_figures(dump.statistics, counts)
    if not dump.is_virtual:
        for heap, budget in zip(dump.heaps, source.budgets(), strict=True):
            assert_same_figures(heap.statistics, counts.heaps[heap.index])
            assert (heap.usage, heap.budget) == (budget.usage, budget.budget)
        for memory_type in dump.memory_types:
            assert_same_figures(memory_type.statistics, counts.memory_types[memory_type.index])


def test_every_allocation_comes_back_with_its_place_and_name(subject, load):
    source, live = subject
    dump = load(source.dump())
    loaded, expected = (
        sorted((a.offset, a.size, repr(a.name)) for a in group)
        for group in (dump.allocations(), live)
    )
    assert loaded == expected
    for block in (block for pool in dump.pools for block in pool.blocks):
        assert sum(part.size for part in block.allocations + block.unused_ranges) == block.size


def test_pools_come_back_with_their_names_algorithms_and_figures(simulate, load):
    allocator = simulate()
    pools = [
        allocator.create_pool(UPLOAD, name=name, algorithm=ALGORITHMS[n % 3], block_size=4 * KIB)
        for n, name in enumerate([*filter(None, NAMES), None])
    ]
    for pool in pools:
        allocator.allocate(300, pool=pool)
    loaded = [pool for pool in load(allocator.dump()).pools if pool.id is not None]
    for found, pool in zip(loaded, pools, strict=True):
        assert (found.name, found.algorithm or "tlsf") == (pool.name, pool.algorithm)
        assert_same_figures(found.statistics, pool.statistics())


def test_resources_come_back_with_their_kind_and_usage(simulate, load):
    allocator = simulate()
    allocator.create_buffer(KIB, STORAGE, name="before").allocation.name = "buffer"
    allocator.create_image((9, 9), RGBA8, TEXTURE, name="image", flags=Flags.DEDICATED_MEMORY)
    found = {a.name: (a.kind, a.usage) for a in load(allocator.dump()).allocations()}
    assert found == {"buffer": ("BUFFER", STORAGE), "image": ("IMAGE_OPTIMAL", TEXTURE)}


def test_a_dump_taken_during_a_pass_is_consistent(simulate, load):
    allocator = simulate()
    free([allocator.allocate(KIB) for _ in range(16)][::2])
    with allocator.begin_defragmentation() as run, next(run) as step:
        step.moves[0].source.free()
        dump = load(allocator.dump())
        assert dump.notes == ()
        assert_same_figures(dump.statistics, allocator.statistics())


def test_a_notebook_gets_a_picture_in_which_names_stay_text(subject):
    page = ElementTree.fromstring(subject[0]._repr_html_())
    tags = [element.tag.rpartition("}")[2] for element in page.iter()]
    assert (tags.count("svg"), tags.count("script")) == (1, 0)
    assert "rect" in tags


def test_a_closed_allocator_leaves_a_notebook_to_its_plain_repr(simulate):
    allocator = simulate()
    allocator.close()
    assert allocator._repr_html_() is None
    assert "closed" in repr(allocator)


def test_each_allocation_takes_one_line(simulate):
    allocator = simulate()
    pool = allocator.create_pool(0, name="own")
    places = [{}, {"pool": pool}, {"flags": pyvma.AllocationFlags.DEDICATED_MEMORY}]
    for index, place in enumerate(places):
        allocator.allocate(64, name=f"item {index}\n}},{{", **place)
    lines = [line.strip(" ,") for line in allocator.dump().splitlines()]
    found = [json.loads(line) for line in lines if "item" in line]
    assert sorted((item["Name"], item["Size"]) for item in found) == [
        (f"item {index}\n}},{{", 64) for index in range(3)
    ]
    assert sum("FREE" in line and line.endswith("}") for line in lines) == 2
    assert '"Name": "0 - own"' in lines
