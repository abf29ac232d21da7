"""NEVER_ALLOCATE and WITHIN_BUDGET take what finished batches held, and wait for no others."""

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import OutOfDeviceMemoryError
from rig.intercepts import with_slow_queue
from rig.scenarios import MIB, RGBA8, STORAGE, TEXTURE, gpu

ROOM = 4 * MIB
REQUESTS = {
    "memory": lambda allocator, **options: allocator.allocate(ROOM, **options),
    "buffer": lambda allocator, **options: allocator.create_buffer(ROOM, STORAGE, **options),
    "image": lambda allocator, **options: allocator.create_image(
        (1024, 1024), RGBA8, TEXTURE, **options
    ),
}
each_request = pytest.mark.parametrize("form", REQUESTS)
each_flag = pytest.mark.parametrize(
    "flags",
    [Flags.NEVER_ALLOCATE, Flags.WITHIN_BUDGET, Flags.WITHIN_BUDGET | Flags.DEDICATED_MEMORY],
    ids=lambda flags: flags.name,
)
each_ending = pytest.mark.parametrize("ending", ["destroyed", "retired"])


@pytest.fixture
def rig(simulate):
    """One buffer of `ROOM` fills the only heap."""
    profile = gpu([ROOM], [(0, 1)], extensions=["VK_EXT_memory_budget"])
    with with_slow_queue(simulate(profile).device) as rig:
        yield rig


def leave_to_a_batch(allocator, ending, **options):
    """Fills the heap with a buffer that only a submitted batch still needs."""
    buffer, batch = allocator.create_buffer(ROOM, STORAGE, **options), allocator.transfers()
    batch.fill(buffer)
    ticket = batch.submit()
    buffer.destroy() if ending == "destroyed" else allocator.retire(buffer, ticket=ticket)
    return ticket


@each_request
@each_flag
@each_ending
def test_a_request_that_does_not_fit_fails_at_once(rig, form, flags, ending):
    allocator, queue = rig
    queue.hold()
    ticket = leave_to_a_batch(allocator, ending)
    with pytest.raises(OutOfDeviceMemoryError):
        REQUESTS[form](allocator, flags=flags)
    assert (queue.waits, ticket.done) == (0, False)


@each_request
@each_ending
@pytest.mark.parametrize("flags", [Flags.NEVER_ALLOCATE, Flags.WITHIN_BUDGET], ids=str)
def test_a_request_takes_what_a_finished_batch_held_in_a_pool(rig, form, flags, ending):
    allocator, queue = rig
    pool = allocator.create_pool(0, block_size=ROOM, min_blocks=1, max_blocks=1)
    queue.hold()
    leave_to_a_batch(allocator, ending, pool=pool)
    with pytest.raises(OutOfDeviceMemoryError):
        REQUESTS[form](allocator, flags=flags, pool=pool)
    queue.gpu.release()
    REQUESTS[form](allocator, flags=flags, pool=pool)
    assert (queue.waits, pool.statistics().allocation_count) == (0, 1)


@each_request
@each_ending
def test_any_other_request_waits_sooner_than_fail(rig, form, ending):
    allocator, queue = rig
    queue.hold()
    ticket = leave_to_a_batch(allocator, ending)
    REQUESTS[form](allocator)
    assert (queue.waits, ticket.done) == (1, True)
