"""Finding who has the memory: `allocations()`, and what an out-of-memory error says."""

import gc

import pytest

from pyvma import OutOfDeviceMemoryError, ResourceKind
from rig.scenarios import GIB, KIB, MIB, RGBA8, STORAGE, TEXTURE, UPLOAD, one_block


def refusal(call, *arguments, **options):
    with pytest.raises(OutOfDeviceMemoryError) as caught:
        call(*arguments, **options)
    return str(caught.value)


def test_a_notebook_gets_back_what_it_dropped(simulate):
    allocator = simulate()
    allocator.create_buffer(KIB, STORAGE, name="weights").write(b"kept")
    allocator.create_image((8, 8), RGBA8, TEXTURE, name="picture")
    allocator.allocate(KIB, user_data=[1], name="bare")
    allocator.create_lost_allocation()
    allocator.allocate(KIB).free()
    gc.collect()
    found = {allocation.name: allocation for allocation in allocator.allocations()}
    assert set(found) == {"weights", "picture", "bare", None}
    assert (found["weights"].resource.read(4), found["bare"].user_data) == (b"kept", [1])
    for allocation in allocator.allocations():
        allocation.free()
    assert (allocator.allocations(), allocator.statistics().allocation_count) == ([], 0)


def test_the_error_sums_the_largest_consumers_of_the_pool_by_name(simulate):
    allocator = simulate()
    pool = one_block(allocator, MIB)
    sizes = [("a", 1), ("b", 2), ("c", 3), ("d", 4), (None, 5), ("mesh", 3), ("mesh", 3)]
    kept = [allocator.allocate(size * KIB, pool=pool, name=name) for name, size in sizes]
    kept.append(allocator.allocate(MIB, name="outside"))
    assert refusal(allocator.allocate, MIB, pool=pool).endswith(
        'Largest consumers: "mesh" (6144 bytes in 2 allocation(s)), unnamed (5120 bytes in 1 '
        'allocation(s)), "d" (4096 bytes in 1 allocation(s)), "c" (3072 bytes in 1 allocation(s)), '
        '"b" (2048 bytes in 1 allocation(s))'
    )


def test_the_error_names_only_those_on_the_heaps_that_were_tried(simulate):
    allocator = simulate()
    kept = [allocator.allocate(KIB, memory_type_bits=1 << n, name=f"kept {n}") for n in (0, UPLOAD)]
    for message in (
        refusal(allocator.allocate, 999 * GIB, memory_type_bits=1),
        refusal(allocator.create_pool, 0, block_size=GIB, min_blocks=999),
    ):
        assert [allocation.name in message for allocation in kept] == [True, False]


def test_the_error_says_how_much_python_has_dropped(simulate):
    allocator = simulate()
    buffer, allocation = allocator.create_buffer(KIB, STORAGE), allocator.allocate(2 * KIB)
    of_buffer = allocator.create_buffer(4 * KIB, STORAGE).allocation
    alias = allocator.allocate(8 * KIB).create_aliasing_buffer(KIB, STORAGE)
    assert "Python" not in refusal(allocator.allocate, 999 * GIB)
    del buffer, allocation
    assert "Python has dropped 3072 bytes in 2 " in refusal(allocator.allocate, 999 * GIB)
    del of_buffer, alias
    assert "Python has dropped 15360 bytes in 4 " in refusal(allocator.allocate, 999 * GIB)


def test_a_name_in_the_error_stays_text(simulate):
    allocator = simulate()
    allocator.allocate(KIB, name='\x1b[2J"\n\u202e' + "é" * 10_000)
    message = refusal(allocator.allocate, 999 * GIB)
    assert r'"\u{1b}[2J\"\n\u{202e}éé' in message
    assert message.isprintable() and len(message) < 1500


def test_failing_in_a_loop_seldom_counts_again_and_says_so(simulate):
    allocator = simulate()
    pool = one_block(allocator, 64 * KIB)
    allocator.allocate_pages(4096, 16, pool=pool, kind=ResourceKind.BUFFER)
    messages = [refusal(allocator.allocate, 16, pool=pool) for _ in range(1200)]
    fresh = [index for index, text in enumerate(messages) if "Python has dropped" in text]
    assert fresh[:3] == [0, 1, 2] and len(fresh) < 8 and fresh[-1] > 500
    assert all("unnamed (65536 bytes" in text for text in messages)
    assert "failure(s) ago). When last counted, Python had dropped 65536" in messages[100]
