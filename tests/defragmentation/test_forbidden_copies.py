"""What Vulkan forbids or leaves undefined is copied rightly, skipped with a reason, or refused."""

import functools

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import Allocator, ImageLayout, ImageUsage, StateError, VmaWarning
from pyvma import ResourceKind as Kind
from pyvma.testing._commands import recording
from rig.scenarios import (
    COPYABLE,
    DEVICE,
    KIB,
    MIB,
    RGBA8,
    STORAGE,
    TEXTURE,
    UPLOAD,
    assert_intact,
    behind_a_hole,
    checkerboard,
    gpu,
    one_block,
    pattern,
)

D32, S8, D24_S8, D32_S8 = 126, 127, 129, 130
DEPTH_ATTACHMENT, STENCIL_ATTACHMENT = 1000241000, 1000241002
DEPTH = ImageUsage.DEPTH_STENCIL_ATTACHMENT | ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
GRAPHICS, TRANSFER_ONLY, COMPUTE, SPARSE_ONLY = range(4)
FAMILIES = [{"flags": flags} for flags in (7, 4, 2, 8)]


def card(**keys):
    """Device-only and mappable memory, as DEVICE and UPLOAD, and a family of each sort."""
    return gpu(**{"types": [(0, 1), (0, 7)], "queue_families": FAMILIES} | keys)


def movable_image(allocator, layout, image_format=RGBA8, usage=TEXTURE, **keywords):
    make = functools.partial(allocator.create_image, (8, 8), image_format, usage, **keywords)
    image = behind_a_hole(allocator, make, DEVICE)
    image.layout = layout
    return image


def enter_layout(allocator, image, aspects=1):
    with recording(allocator.device) as commands:
        commands.transition(image, image.layout, aspects)
        commands.submit()


def reason_for(item, result):
    allocation = getattr(item, "allocation", item)
    assert (allocation in result.moved) != (allocation in result.skipped)
    return result.skipped.get(allocation)


@pytest.mark.parametrize("memory_type", [DEVICE, UPLOAD])
@pytest.mark.parametrize("bit", [20, 24], ids=["acceleration structure", "micromap"])
def test_an_opaque_buffer_is_left_to_passes(simulate, memory_type, bit):
    allocator = simulate()
    make = functools.partial(allocator.create_buffer, KIB, 1 << bit)
    buffer = behind_a_hole(allocator, make, memory_type)
    assert reason_for(buffer, allocator.defragment()) == "opaque"
    with allocator.begin_defragmentation(buffer.allocation.pool) as run:
        assert [move.source for move in next(run).moves] == [buffer.allocation]


@pytest.mark.parametrize("memory_type", [DEVICE, UPLOAD])
@pytest.mark.parametrize("known_by", ["kind", "allocate_for_image", "bind_image"])
def test_the_callers_own_image_is_not_moved_as_bytes(simulate, memory_type, known_by):
    allocator = simulate()
    image = allocator.create_image((8, 8), RGBA8, TEXTURE, flags=Flags.DONT_BIND)
    make = {
        "kind": functools.partial(allocator.allocate, KIB, kind=Kind.IMAGE_OPTIMAL),
        "allocate_for_image": functools.partial(allocator.allocate_for_image, image.handle),
        "bind_image": functools.partial(allocator.allocate, KIB, KIB),
    }
    bare = behind_a_hole(allocator, make[known_by], memory_type)
    if known_by == "bind_image":
        bare.bind_image(image.handle)
    assert reason_for(bare, allocator.defragment(pools=[bare.pool])) == "opaque"


def test_no_temporary_buffer_lies_over_an_image_between_two_moves(simulate):
    allocator = simulate(card(buffer_image_granularity=64 * KIB))
    pool = one_block(allocator, MIB)
    with allocator.allocate(64 * KIB, kind=Kind.BUFFER, pool=pool):
        image = allocator.create_image((8, 8), RGBA8, TEXTURE, pool=pool)
        page = allocator.allocate(KIB, kind=Kind.BUFFER, pool=pool)
    page.write(pattern(1, KIB))
    assert page.offset > image.allocation.offset > 0
    assert allocator.defragment([page]).moved == [page]
    assert (page.offset, page.read()) == (0, pattern(1, KIB))


def test_an_image_can_take_a_hole_between_recorded_moves(simulate):
    allocator = simulate(card(buffer_image_granularity=KIB))
    pool = allocator.create_pool(DEVICE, block_size=32 * KIB)
    make = functools.partial(allocator.allocate, 4 * KIB, kind=Kind.BUFFER, pool=pool)
    contents = checkerboard(make, 16)
    with recording(allocator.device) as commands:
        job = allocator.record_defragmentation(commands.handle, pools=[pool])
        for _ in range(4):
            allocator.create_image((32, 32), RGBA8, TEXTURE, pool=pool, flags=Flags.NEVER_ALLOCATE)
        commands.submit()
    assert len(job.finish().moved) == 4
    assert_intact(contents)


def test_neighbours_share_a_temporary_buffer_and_our_own_buffers_need_none(simulate):
    allocator = simulate(card(buffer_image_granularity=64 * KIB))
    simulator, made = allocator.device.simulator, []
    for make in (
        functools.partial(allocator.allocate, KIB, kind=Kind.BUFFER),
        functools.partial(allocator.create_buffer, KIB, STORAGE),
    ):
        pool = allocator.create_pool(DEVICE, block_size=32 * KIB)
        contents = checkerboard(functools.partial(make, pool=pool), 64)
        calls = simulator.calls
        assert len(allocator.defragment(pools=[pool], algorithm="fast").moved) == 16
        made.append((simulator.calls - calls)["vkBindBufferMemory"])
        assert_intact(contents)
    assert made == [2, 16]  # one for each block; the replacements


@pytest.mark.parametrize("memory_type", [DEVICE, UPLOAD])
@pytest.mark.parametrize("is_bare", [False, True])
def test_the_bytes_of_an_optimal_image_can_be_copied_with_a_warning(simulate, memory_type, is_bare):
    allocator, bits = simulate(), 1 << memory_type
    if is_bare:
        options = {"kind": Kind.IMAGE_OPTIMAL, "memory_type_bits": bits}
        _, allocation = allocator.allocate_pages(2, 256, **options)
    else:
        image = allocator.create_image((8, 8), RGBA8, TEXTURE, memory_type_bits=bits)
        allocation = image.allocation
    with pytest.warns(VmaWarning, match="vkCmdCopyBufferToImage"):
        allocation.write(b"pixels")
    with pytest.warns(VmaWarning, match="vkCmdCopyImageToBuffer"):
        assert allocation.read(6) == b"pixels"


def test_a_linear_image_is_written_without_a_warning(simulate):
    image = simulate().create_image((8, 8), RGBA8, TEXTURE, tiling=1, flags=Flags.CAN_ALIAS)
    image.allocation.write(b"pixels")
    assert image.allocation.read(6) == b"pixels"


@pytest.mark.filterwarnings("ignore::pyvma.VmaWarning")
@pytest.mark.parametrize("algorithm", ["tlsf", "linear", "buddy"])
def test_staging_is_refused_while_it_would_share_a_page_with_another_image(simulate, algorithm):
    allocator = simulate(card(buffer_image_granularity=64 * KIB))
    pool = one_block(allocator, MIB, algorithm=algorithm)
    # The alignment leaves a hole between them.
    make = functools.partial(allocator.create_image, pool=pool, min_alignment=KIB)
    first, second = (make((8, 8), RGBA8, TEXTURE, name=name) for name in ("a", "b"))
    for one, other in ((first, "b"), (second, "a")):
        with pytest.raises(StateError, match=f'page with the image in allocation "{other}"'):
            one.allocation.write(b"pixels")
    second.destroy()
    first.allocation.write(b"pixels")


@pytest.mark.parametrize(
    ("image_format", "aspects", "layout", "reason"),
    [
        (D24_S8, 6, DEPTH_ATTACHMENT, "unknown layout"),
        (D24_S8, 6, STENCIL_ATTACHMENT, "unknown layout"),
        (D32, 2, STENCIL_ATTACHMENT, "unknown layout"),
        (D24_S8, 6, ImageLayout.DEPTH_STENCIL_ATTACHMENT_OPTIMAL, None),
        (D32, 2, DEPTH_ATTACHMENT, None),
        (S8, 4, STENCIL_ATTACHMENT, None),
    ],
)
def test_an_image_moves_only_if_its_layout_covers_each_aspect(
    simulate, image_format, aspects, layout, reason
):
    allocator = simulate()
    image = movable_image(allocator, layout, image_format, DEPTH)
    if reason is None:
        enter_layout(allocator, image, aspects)
    assert reason_for(image, allocator.defragment()) == reason
    assert allocator.device.simulator.warnings == []


@pytest.mark.parametrize(("size", "moves"), [(16 * KIB - 16, True), (16 * KIB - 15, False)])
@pytest.mark.parametrize("extensions", [[], ["VK_KHR_maintenance4"]])
def test_memory_stays_if_a_buffer_over_it_would_have_to_be_dedicated(
    simulate, extensions, size, moves
):
    keys = {"api_version": "1.1", "extensions": extensions, "requires_dedicated_from": 16 * KIB}
    allocator = simulate(card(**keys))
    make = functools.partial(allocator.allocate, size, 256, kind=Kind.BUFFER)
    bare = behind_a_hole(allocator, make, DEVICE)
    result = allocator.defragment([bare])
    assert (bare in result.moved, result.skipped.get(bare)) == (
        moves,
        None if moves else "not copyable",
    )


@pytest.mark.parametrize(
    ("layout", "flags"),
    [(1000620000, 0), *((ImageLayout.GENERAL, flag) for flag in (0x4000, 0x2000, 0x1000))],
    ids=["zero-initialized", "subsampled", "corner-sampled", "custom sample locations"],
)
def test_an_image_that_a_copy_or_its_barriers_cannot_take_stays(simulate, layout, flags):
    allocator = simulate()
    image = movable_image(allocator, layout, D32, DEPTH, create_flags=flags)
    assert reason_for(image, allocator.defragment()) == "not copyable"


@pytest.mark.parametrize(
    ("family", "samples", "reason"),
    [
        (GRAPHICS, 4, None),
        (TRANSFER_ONLY, 1, None),
        (TRANSFER_ONLY, 4, "queue family"),
        (COMPUTE, 4, "queue family"),
    ],
)
def test_multisampled_depth_needs_a_graphics_queue(simulate, family, samples, reason):
    allocator = simulate(card(queue_family=family))
    image = movable_image(allocator, ImageLayout.GENERAL, D32, DEPTH, samples=samples)
    enter_layout(allocator, image, 2)
    assert reason_for(image, allocator.defragment()) == reason


def test_a_recording_skips_what_some_family_could_not_copy(simulate):
    allocator = simulate(card())
    depth = movable_image(allocator, ImageLayout.GENERAL, D32, DEPTH, samples=4)
    some, every = (
        behind_a_hole(
            allocator,
            functools.partial(allocator.create_buffer, KIB, STORAGE, queue_families=families),
            DEVICE,
        )
        for families in ([GRAPHICS, COMPUTE], [GRAPHICS, TRANSFER_ONLY, COMPUTE])
    )
    with recording(allocator.device) as commands:
        job = allocator.record_defragmentation(commands.handle)
        commands.submit()
    result = job.finish()
    assert [reason_for(one, result) for one in (depth, some, every)] == ["queue family"] * 2 + [
        None
    ]


def test_what_is_not_shared_with_our_family_is_left_to_the_host(simulate):
    allocator, others = simulate(card()), [TRANSFER_ONLY, COMPUTE]
    make = functools.partial(allocator.create_buffer, KIB, STORAGE, queue_families=others)
    far, near = (behind_a_hole(allocator, make, memory_type) for memory_type in (DEVICE, UPLOAD))
    image = movable_image(allocator, ImageLayout.GENERAL, queue_families=others)
    result = allocator.defragment()
    assert [reason_for(one, result) for one in (far, image, near)] == ["queue family"] * 2 + [None]
    for attempt in (far.read, far.allocation.read, lambda: far.write(b"x")):
        with pytest.raises(StateError, match="not shared with queue family 0"):
            attempt()


def test_a_queue_that_cannot_copy_is_not_used(simulate):
    allocator = simulate(card(queue_family=SPARSE_ONLY))
    buffer = behind_a_hole(allocator, lambda **o: allocator.create_buffer(KIB, STORAGE, **o), 0)
    assert reason_for(buffer, allocator.defragment()) == "no queue"
    with pytest.raises(StateError, match="family 3 cannot copy"):
        buffer.write(b"x")


def test_protected_memory_is_never_copied(simulate):
    allocator = simulate(card(types=[(0, 0x21), (0, 7)]))
    make = functools.partial(allocator.create_buffer, KIB, COPYABLE, create_flags=8)
    buffer = behind_a_hole(allocator, make, DEVICE)
    kept, blank = (
        movable_image(allocator, layout, create_flags=0x800)
        for layout in (ImageLayout.GENERAL, ImageLayout.UNDEFINED)
    )
    result = allocator.defragment()
    assert [reason_for(one, result) for one in (buffer, kept, blank)] == ["protected"] * 2 + [None]
    for attempt in (buffer.read, lambda: buffer.allocation.write(b"x")):
        with pytest.raises(StateError, match="protected"):
            attempt()


@pytest.mark.parametrize(
    ("layout", "reason"),
    [(ImageLayout.DEPTH_STENCIL_ATTACHMENT_OPTIMAL, None), (DEPTH_ATTACHMENT, "unknown layout")],
)
def test_the_validation_layer_accepts_the_moves_of_depth_and_stencil(real_device, layout, reason):
    with (
        Allocator(real_device) as allocator,
        movable_image(allocator, layout, D32_S8, DEPTH) as image,
    ):
        if reason is None:
            enter_layout(allocator, image, 6)
        assert reason_for(image, allocator.defragment()) == reason
