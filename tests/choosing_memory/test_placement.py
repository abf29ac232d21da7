"""Where allocations go inside a block: alignment, granularity, strategies and merging."""

import itertools

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import ImageTiling, OutOfDeviceMemoryError
from pyvma import ResourceKind as Kind
from rig.scenarios import (
    ALGORITHMS,
    KIB,
    MIB,
    RGBA8,
    STORAGE,
    TEXTURE,
    assert_disjoint,
    free,
    gpu,
    offsets,
    one_block,
    pages,
)

STRATEGIES = [0, Flags.STRATEGY_MIN_MEMORY, Flags.STRATEGY_MIN_TIME, Flags.STRATEGY_MIN_OFFSET]


@pytest.mark.parametrize("flags", STRATEGIES)
def test_an_image_is_refused_a_hole_whose_pages_both_hold_buffers(simulate, flags):
    allocator = simulate(gpu(buffer_image_granularity=1024))
    pool = one_block(allocator, 4096)
    buffers = [allocator.allocate(n, kind=Kind.BUFFER, pool=pool) for n in (256, 1280, 2560)]
    assert offsets(buffers) == [0, 256, 1536]
    buffers[1].free()
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(256, 256, kind=Kind.IMAGE_OPTIMAL, pool=pool, flags=flags)
    assert allocator.allocate(1280, 256, kind=Kind.BUFFER, pool=pool, flags=flags).offset == 256


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("granularity", [1024, 65536])
def test_every_algorithm_keeps_an_image_off_the_pages_of_buffers(simulate, algorithm, granularity):
    allocator = simulate(gpu(buffer_image_granularity=granularity))
    pool = one_block(allocator, MIB, algorithm=algorithm)
    first = allocator.allocate(256, 256, kind=Kind.BUFFER, pool=pool)
    image = allocator.allocate(4096, 256, kind=Kind.IMAGE_OPTIMAL, pool=pool)
    last = allocator.allocate(256, 256, kind=Kind.BUFFER, pool=pool)
    assert not pages(image, granularity) & (pages(first, granularity) | pages(last, granularity))


@pytest.mark.parametrize(("first", "second"), list(itertools.product(Kind, repeat=2)))
def test_only_compatible_kinds_share_a_page(simulate, first, second):
    allocator = simulate(gpu(buffer_image_granularity=1024))
    pool = one_block(allocator, 4096)
    allocator.allocate(100, kind=first, pool=pool)
    kinds = {first, second}
    share = kinds <= {Kind.BUFFER, Kind.IMAGE_LINEAR} or kinds == {Kind.IMAGE_OPTIMAL}
    assert allocator.allocate(100, kind=second, pool=pool).offset == (100 if share else 1024)


def test_resources_get_the_kind_of_their_tiling(simulate):
    allocator = simulate()
    made = [
        allocator.create_buffer(256, STORAGE),
        allocator.create_image((8, 8), RGBA8, TEXTURE, tiling=ImageTiling.LINEAR),
        allocator.create_image((8, 8), RGBA8, TEXTURE),
    ]
    kinds = [resource.allocation.kind for resource in made]
    assert kinds == [Kind.BUFFER, Kind.IMAGE_LINEAR, Kind.IMAGE_OPTIMAL]
    assert [resource.allocation.resource for resource in made] == made


@pytest.mark.parametrize("flags", STRATEGIES)
@pytest.mark.parametrize(("block", "sizes"), [(699050, [664908]), (324, [255, 67]), (513, [513])])
def test_a_request_that_only_just_fits_is_served(simulate, block, sizes, flags):
    allocator = simulate(gpu())
    pool = one_block(allocator, block)
    made = [allocator.allocate(size, pool=pool, flags=flags) for size in sizes]
    assert_disjoint(made)
    assert max(a.offset + a.size for a in made) <= block


@pytest.mark.parametrize("algorithm", ["tlsf", "linear"])
def test_a_block_holds_as_many_single_bytes_as_its_size(simulate, algorithm):
    allocator = simulate(gpu())
    pool = one_block(allocator, 4096, algorithm=algorithm)
    assert offsets(allocator.allocate(1, pool=pool) for _ in range(4096)) == list(range(4096))
    with pytest.raises(OutOfDeviceMemoryError):
        allocator.allocate(1, pool=pool)


@pytest.mark.parametrize("flags", STRATEGIES)
def test_the_one_hole_that_suits_the_alignment_is_found_among_hundreds(simulate, flags):
    allocator = simulate(gpu())
    pool = one_block(allocator, 64 * 1024)
    made = [allocator.allocate(64, pool=pool) for _ in range(1024)]
    free([*made[1:512:4], made[515], made[600], *made[605::4]])
    assert allocator.allocate(64, 128, pool=pool, flags=flags).offset == 600 * 64


@pytest.mark.parametrize(
    ("flags", "expected"), [(Flags.STRATEGY_MIN_OFFSET, 0), (Flags.STRATEGY_MIN_MEMORY, 5000)]
)
def test_strategies_take_the_lowest_or_the_tightest_hole(simulate, flags, expected):
    allocator = simulate(gpu())
    pool = one_block(allocator, MIB)
    made = [allocator.allocate(size, pool=pool) for size in (4000, 1000, 300, 1000, 900, 1000)]
    free(made[::2])
    assert allocator.allocate(300, pool=pool, flags=flags).offset == expected


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_freed_neighbours_merge_at_once(simulate, order):
    allocator = simulate(gpu())
    pool = one_block(allocator, 4 * KIB)
    made = [allocator.allocate(KIB, pool=pool) for _ in range(4)]
    free(made[index] for index in order)
    assert pool.statistics().unused_range_count == 1
    assert allocator.allocate(3 * KIB, pool=pool).offset == 0


def test_the_gap_left_by_alignment_is_used_later(simulate):
    allocator = simulate(gpu())
    pool = one_block(allocator, 512)
    requests = [(1, 1), (256, 256), (255, 1)]
    assert offsets(allocator.allocate(*request, pool=pool) for request in requests) == [0, 256, 1]


ENTRY_POINTS = {
    "allocate": lambda allocator, **options: allocator.allocate(1000, 64, **options),
    "pages": lambda allocator, **options: allocator.allocate_pages(3, 1000, 64, **options)[1],
    "buffer": lambda allocator, **options: (
        allocator.create_buffer(1000, STORAGE, **options).allocation
    ),
    "image": lambda allocator, **options: (
        allocator.create_image((25, 10), RGBA8, TEXTURE, **options).allocation
    ),
    "for buffer": lambda allocator, **options: allocator.allocate_for_buffer(
        allocator.create_buffer(
            1000, STORAGE, flags=Flags.DEDICATED_MEMORY | Flags.DONT_BIND
        ).handle,
        **options,
    ),
    "for image": lambda allocator, **options: allocator.allocate_for_image(
        allocator.create_image(
            (25, 10), RGBA8, TEXTURE, flags=Flags.DEDICATED_MEMORY | Flags.DONT_BIND
        ).handle,
        **options,
    ),
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("algorithm", [None, *ALGORITHMS])
def test_min_alignment_outranks_the_drivers_at_every_entry_point(simulate, entry_point, algorithm):
    allocator = simulate(gpu(buffer_alignment=64, image_alignment=64))
    pool = algorithm and one_block(allocator, MIB, algorithm=algorithm)
    first = allocator.allocate(64, pool=pool)
    second = ENTRY_POINTS[entry_point](allocator, pool=pool, min_alignment=128)
    assert (second.memory, second.offset % 128, second.alignment) == (first.memory, 0, 128)


def test_min_alignment_survives_defragmentation(simulate):
    allocator = simulate(gpu(buffer_alignment=64))
    allocator.allocate(64)
    filler = allocator.allocate(4000)
    scratch = allocator.create_buffer(1000, STORAGE, min_alignment=128).allocation
    filler.free()
    assert allocator.defragment(algorithm="full").moved == [scratch]
    assert (scratch.offset, scratch.alignment) == (128, 128)


@pytest.mark.parametrize(
    ("size", "alignment", "options", "cause"),
    [
        (0, 1, {}, "size"),
        (-1, 1, {}, "size|negative|-1"),
        (16, 12, {}, "alignment"),
        (16, 1, {"min_alignment": 24}, "alignment"),
        (16, 1, {"flags": Flags.UPPER_ADDRESS}, "linear"),
        (16, 1, {"flags": Flags.STRATEGY_MIN_TIME | Flags.STRATEGY_MIN_OFFSET}, "(?i)strateg"),
    ],
)
def test_a_request_that_cannot_be_placed_names_its_fault(simulate, size, alignment, options, cause):
    allocator = simulate()
    with pytest.raises(ValueError, match=cause):
        allocator.allocate(size, alignment, **options)
    assert allocator.statistics().block_count == 0
