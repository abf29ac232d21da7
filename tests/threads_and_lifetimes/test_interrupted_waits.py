"""Ctrl-C ends each wait for a batch, and its handler finds nothing locked."""

import _thread
import collections
import itertools
import signal
from functools import partial

import pytest

from pyvma import AllocationFlags as Flags
from pyvma import ImageLayout, StateError, VulkanError
from rig.held_work import holding
from rig.scenarios import DEVICE, KIB, MIB, RGBA8, STORAGE, TEXTURE, UPLOAD, pattern

PIXELS = bytes(4 * 8 * 8)


def interrupt_wait(allocator, call, handler=signal.default_int_handler):
    """Runs `handler` at a signal's first chance after `call` has begun to wait."""
    simulator, turns = allocator.device.simulator, itertools.count()
    # Unlike a call, a lookup is not followed by a look at the pending signals.
    signals = collections.defaultdict(_thread.interrupt_main)
    waits = simulator.calls["vkWaitForFences"]

    def once_waiting(*arguments):
        if simulator.calls["vkWaitForFences"] > waits:
            return handler(*arguments)
        return signals[next(turns)]

    before = signal.signal(signal.SIGINT, once_waiting)
    try:
        signals[-1]
        return call()
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.fixture
def held(simulate):
    """An allocator, some of its things, and a queue that is busy until the test lets it go."""
    allocator = simulate(heap_size_limits={0: 128 * MIB})
    things = {
        "staged": allocator.create_buffer(48 * MIB, STORAGE, memory_type_bits=1 << DEVICE),
        "direct": allocator.create_buffer(KIB, STORAGE, flags=Flags.HOST_ACCESS_RANDOM),
        "image": allocator.create_image((8, 8), RGBA8, TEXTURE, mip_levels=2, data=PIXELS),
        "pool": allocator.create_pool(UPLOAD),
    }
    with holding(allocator.device) as gpu:
        gpu.submit()
        batch = allocator.transfers()
        batch.write(things["direct"], b"early")
        batch.submit()
        yield allocator, gpu, collections.namedtuple("Things", things)(**things)


def behind_much_staging(allocator, things):
    for _ in range(2):
        batch = allocator.transfers()
        batch.write(things.staged, bytes(17 * MIB))
        batch.submit()
    return allocator.transfers


CALLS = {
    "staged read": lambda _, it: partial(it.staged.read, 4),
    "staged write": lambda _, it: partial(it.staged.write, b"data"),
    "direct read": lambda _, it: it.direct.read,
    "direct write": lambda _, it: partial(it.direct.write, b"early"),
    "fill": lambda _, it: it.staged.fill,
    "copy": lambda _, it: partial(it.direct.copy_to, it.staged),
    "buffer data": lambda a, _: partial(
        a.create_buffer, usage=STORAGE, data=b"data", memory_type_bits=1 << DEVICE
    ),
    "image data": lambda a, _: partial(a.create_image, (8, 8), RGBA8, TEXTURE, data=PIXELS),
    "image write": lambda _, it: partial(it.image.write, PIXELS),
    "image read": lambda _, it: it.image.read,
    "mipmaps": lambda _, it: it.image.generate_mipmaps,
    "transition": lambda _, it: partial(it.image.transition, ImageLayout.GENERAL),
    "new batch": behind_much_staging,
    "no room": lambda a, _: partial(a.allocate, 100 * MIB, memory_type_bits=1 << DEVICE),
    "trim": lambda a, _: a.trim,
    "defragment": lambda a, _: a.defragment,
    "passes": lambda a, _: a.begin_defragmentation,
    "pool": lambda _, it: it.pool.close,
    "close": lambda a, _: a.close,
}


@pytest.mark.parametrize("what", CALLS)
def test_a_wait_behind_a_busy_queue_is_interrupted_and_leaves_nothing(held, what):
    allocator, gpu, things = held
    call, before = CALLS[what](allocator, things), allocator.statistics().live_bytes
    with pytest.raises(KeyboardInterrupt):
        interrupt_wait(allocator, call)
    gpu.release()
    assert things.direct.read(5) == b"early"
    allocator.trim()
    after = allocator.statistics()
    assert (after.live_bytes, after.retired_bytes, after.staging_bytes) == (before, 0, 0)


def test_an_interrupted_write_says_how_much_will_arrive(held):
    allocator, gpu, things = held
    with pytest.raises(KeyboardInterrupt) as caught:
        interrupt_wait(allocator, partial(things.staged.write, b"x" * (12 * MIB)))
    gpu.release()
    done = caught.value.partial_result
    assert 0 < done < 12 * MIB
    assert things.staged.read(done) == b"x" * done
    assert things.staged.read(1, done) != b"x"


def test_an_interrupted_read_never_fills_its_target_later(held):
    allocator, gpu, things = held
    target = bytearray(b"mine")
    with pytest.raises(KeyboardInterrupt) as caught:
        interrupt_wait(allocator, partial(things.staged.read_into, target))
    gpu.release()
    allocator.trim()
    assert (target, caught.value.partial_result) == (b"mine", 0)


def test_a_batch_that_is_interrupted_between_its_submissions_is_cancelled(held):
    allocator, _, things = held
    batch = allocator.transfers()
    with pytest.raises(KeyboardInterrupt):
        interrupt_wait(allocator, partial(batch.write, things.staged, bytes(48 * MIB)))
    things.staged.destroy()
    assert allocator.statistics().retired_bytes >= 48 * MIB
    with pytest.raises(StateError, match="interrupted"):
        batch.submit()


def test_a_handler_may_use_what_the_call_waits_for_and_the_call_goes_on(held):
    allocator, gpu, things = held
    data, seen = pattern(1, 12 * MIB), []

    def look(*_):
        gpu.release()
        seen.append(things.staged.read(4))

    interrupt_wait(allocator, partial(things.staged.write, data), look)
    assert (seen, things.staged.read(len(data)) == data) == ([data[:4]], True)


def test_a_handler_is_refused_the_batch_that_it_interrupted(held):
    allocator, _, things = held
    batch = allocator.transfers()
    call = partial(batch.write, things.staged, bytes(48 * MIB))
    with pytest.raises(StateError, match="in the call that the signal interrupted"):
        interrupt_wait(allocator, call, lambda *_: batch.cancel())
    batch.cancel()  # with no second wait


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_handler_may_close_the_allocator_under_a_wait(held):
    allocator, gpu, things = held
    call = partial(things.staged.write, bytes(12 * MIB))
    with pytest.raises(StateError, match="closed"):
        interrupt_wait(allocator, call, lambda *_: (gpu.release(), allocator.close()))


def test_a_write_whose_wait_fails_raises_only_if_the_queue_cannot_be_drained(simulate):
    allocator = simulate()
    buffer, simulator = allocator.create_buffer(4, STORAGE), allocator.device.simulator
    simulator.fail("vkWaitForFences", result=-1)
    buffer.write(b"data")
    assert buffer.read() == b"data"
    simulator.fail("vkWaitForFences", result=-4)
    with pytest.raises(VulkanError, match="DEVICE_LOST"):
        buffer.write(b"lost")
