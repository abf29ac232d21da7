"""Ctrl-C stops long calls soon, and whenever it comes, no result is lost.

No test races a timer. A signal is kept pending, so its handler runs at every point at which one
could, and raises at a chosen one.
"""

import _thread
import collections
import copy
import functools
import itertools
import mmap
import operator
import os
import signal

import pytest

from pyvma import BufferUsage, ResourceKind, StateError, VirtualBlock
from pyvma.testing._commands import recording
from rig.scenarios import (
    DEVICE,
    KIB,
    MIB,
    RGBA8,
    STORAGE,
    TEXTURE,
    UPLOAD,
    assert_intact,
    checkerboard,
    free,
    place,
)

PIECE, STEP = 16 * MIB, 1024


def interrupt(call, chance=1, handler=signal.default_int_handler):
    """Calls `call`, with `handler` run at a signal's `chance`th chance from then on.

    Returns what that raised, or None if the call and its last instant were over first.
    """
    left = chance
    # Unlike a call, a lookup is not followed by a look at the pending signals.
    signals = collections.defaultdict(_thread.interrupt_main)

    def count(*arguments):
        nonlocal left
        left -= 1
        if left == 0:
            handler(*arguments)
        elif left > 0:
            signals[left]

    before = signal.signal(signal.SIGINT, count)
    try:
        # Chained in C, so that the signal is still pending when the call begins.
        collections.deque(map(operator.call, [_thread.interrupt_main, call]), maxlen=1)
        left = 0
    except BaseException as error:
        return error
    finally:
        signal.signal(signal.SIGINT, before)
    return None


def fragmented(allocator):
    """Half-empty blocks. Returns the buffers' contents, and a function that says what has moved."""
    pool = allocator.create_pool(UPLOAD, block_size=2 * KIB)
    contents = checkerboard(lambda: allocator.create_buffer(KIB, STORAGE, pool=pool), 16)
    before = {buffer.allocation: place(buffer.allocation) for buffer in contents}
    return contents, lambda: {one for one in before if place(one) != before[one]}


def many_pages(allocator, memory_type):
    """A pool in which two steps' worth of allocations can move."""
    pool = allocator.create_pool(memory_type, block_size=STEP * 256)
    pages = allocator.allocate_pages(8 * STEP, 256, 256, kind=ResourceKind.BUFFER, pool=pool)
    free(pages[::2])
    before = {page: place(page) for page in pages[1::2]}
    return pool, lambda: {page for page in before if place(page) != before[page]}


def recorded(allocator, **choices):
    with recording(allocator.device) as commands:
        job = allocator.record_defragmentation(commands.handle, **choices)
        commands.submit()
    return job


@pytest.mark.parametrize("memory_type", [UPLOAD, DEVICE])
@pytest.mark.parametrize("level", ["direct", "recorded"])
def test_a_long_defragmentation_stops_after_one_step(simulate, memory_type, level):
    allocator = simulate()
    pool, moved = many_pages(allocator, memory_type)
    if level == "direct":
        error = interrupt(functools.partial(allocator.defragment, pools=[pool]))
    else:
        error = interrupt(recorded(allocator, pools=[pool]).finish)
    assert isinstance(error, KeyboardInterrupt)
    assert not error.partial_result.complete
    assert set(error.partial_result.moved) == moved()
    assert len(moved()) == STEP
    allocator.validate()
    assert allocator.defragment(pools=[pool]).skipped == {}
    assert pool.statistics().block_count == 4


@pytest.mark.parametrize("level", ["direct", "recorded"])
def test_every_move_is_reported_whenever_the_signal_comes(simulate, level):
    for chance in itertools.count(1):
        allocator = simulate()
        contents, moved = fragmented(allocator)
        call = allocator.defragment if level == "direct" else recorded(allocator).finish
        if (error := interrupt(call, chance)) is None:
            break
        assert set(error.partial_result.moved) == moved() != set(), chance
        assert_intact(contents)
    assert chance > 2  # before the return, and after it


def test_a_result_can_still_be_copied(simulate):
    result = simulate().defragment()
    assert copy.copy(result) == copy.deepcopy(result) == type(result)(**vars(result))


def test_any_exception_of_a_handler_gets_the_partial_result(simulate):
    def time_out(*_):
        raise TimeoutError

    allocator = simulate()
    _, moved = fragmented(allocator)
    error = interrupt(allocator.defragment, handler=time_out)
    assert isinstance(error, TimeoutError)
    assert set(error.partial_result.moved) == moved() != set()


def test_a_handler_may_use_what_is_being_defragmented(simulate):
    allocator, seen = simulate(), []
    pool, moved = many_pages(allocator, UPLOAD)
    call = functools.partial(allocator.defragment, pools=[pool])
    assert interrupt(call, handler=lambda *_: seen.extend(one.read() for one in moved())) is None
    assert (len(seen), len(moved())) == (STEP, 2 * STEP)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("work", ["defragment", "write"])
def test_a_handler_may_close_the_allocator(simulate, work):
    allocator = simulate()
    if work == "write":
        call = functools.partial(allocator.allocate(PIECE + 16).write, bytes(PIECE + 16))
    else:
        call = functools.partial(allocator.defragment, pools=[many_pages(allocator, UPLOAD)[0]])
    assert isinstance(interrupt(call, handler=lambda *_: allocator.close()), StateError)


@pytest.mark.parametrize("memory_type", [UPLOAD, DEVICE])
def test_a_large_transfer_stops_after_one_piece_and_says_so(simulate, memory_type):
    allocator, data = simulate(), b"x" * (PIECE + KIB)
    buffer = allocator.create_buffer(len(data), STORAGE, memory_type_bits=1 << memory_type)
    assert interrupt(functools.partial(buffer.write, data)).partial_result == PIECE
    assert buffer.read(2, PIECE - 1) == b"x\0"
    target = bytearray(b".") * len(data)
    assert interrupt(functools.partial(buffer.read_into, target)).partial_result == PIECE
    assert target[PIECE - 1 : PIECE + 1] == b"x."
    assert isinstance(interrupt(buffer.read), KeyboardInterrupt)
    assert allocator.statistics().allocation_count == 1


CREATIONS = {
    "allocate": lambda allocator, _: (allocator.allocate, KIB),
    "few pages": lambda allocator, _: (allocator.allocate_pages, 3, 64),
    "buffer": lambda allocator, _: (allocator.create_buffer, KIB, STORAGE),
    "image": lambda allocator, _: (allocator.create_image, (8, 8), RGBA8, TEXTURE),
    "import": lambda allocator, _: (allocator.import_host_memory, mmap.mmap(-1, 64 * KIB)),
    "pool": lambda allocator, _: (functools.partial(allocator.create_pool, min_blocks=1), UPLOAD),
    "buffer alias": lambda _, host: (host.create_aliasing_buffer, KIB, BufferUsage.TRANSFER_SRC),
    "image alias": lambda _, host: (host.create_aliasing_image, (8, 8), RGBA8, TEXTURE),
}


@pytest.mark.parametrize("what", CREATIONS)
def test_an_interrupted_creation_is_undone(simulate, what):
    allocator = simulate()
    host, simulator = allocator.allocate(64 * KIB, KIB), allocator.device.simulator
    before = allocator.statistics()
    error = interrupt(functools.partial(*CREATIONS[what](allocator, host)))
    assert isinstance(error, KeyboardInterrupt)
    allocator.trim()
    assert allocator.statistics() == before
    assert (simulator.buffers, simulator.images, simulator.memory_objects) == (0, 0, 1)


@pytest.mark.parametrize(("count", "chance"), [(500_000, 1), (2000, 500)], ids=["early", "late"])
def test_a_long_batch_of_pages_stops_soon_and_is_undone(simulate, count, chance):
    allocator = simulate()
    options = {"kind": ResourceKind.BUFFER, "pool": allocator.create_pool(0, block_size=STEP * 64)}
    error = interrupt(functools.partial(allocator.allocate_pages, count, 64, **options), chance)
    assert isinstance(error, KeyboardInterrupt)
    assert allocator.device.simulator.calls["vkAllocateMemory"] <= 2
    assert allocator.statistics().allocation_count == 0


def test_an_interrupted_virtual_allocation_is_undone():
    block = VirtualBlock(KIB)
    assert isinstance(interrupt(functools.partial(block.allocate, 8)), KeyboardInterrupt)
    assert block.statistics().allocation_count == 0


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="open files cannot be listed")
def test_an_interrupted_export_leaves_no_file_open(simulate):
    allocation = simulate().allocate(KIB, export=1)
    os.close(allocation.export_fd())
    before = os.listdir("/proc/self/fd")
    assert isinstance(interrupt(allocation.export_fd), KeyboardInterrupt)
    assert os.listdir("/proc/self/fd") == before


def test_a_pending_signal_keeps_no_event_from_its_callback(simulate):
    events = []
    allocator = simulate(on_free=lambda *fields: events.append(fields))
    allocator.allocate(KIB).free()
    assert isinstance(interrupt(allocator.trim), KeyboardInterrupt)
    assert len(events) == 1


def test_a_run_of_passes_keeps_its_result_whenever_closing_is_interrupted(simulate):
    for chance in itertools.count(1):
        allocator = simulate()
        contents, moved = fragmented(allocator)
        run = allocator.begin_defragmentation(next(iter(contents)).allocation.pool)
        next(run).commit()
        error = interrupt(run.close, chance)
        run.close()
        assert set(run.result.moved) == moved() != set()
        if error is None:
            break


@pytest.fixture
def default_handler():
    """A test run in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_pass_that_the_caller_never_gets_is_cancelled(simulate, default_handler):
    allocator, signals = simulate(), collections.defaultdict(_thread.interrupt_main)
    pool = next(iter(fragmented(allocator)[0])).allocation.pool
    before = pool.statistics()
    # Written in C, so the signal is first seen as the pass comes back.
    should_stop = functools.partial(signals.__getitem__, "once")
    with allocator.begin_defragmentation(pool, should_stop=should_stop) as run:
        with pytest.raises(KeyboardInterrupt):
            next(run)
        assert pool.statistics() == before
